"""Runs `live --system --make-default` through a long call on a laptop whose devices keep changing. Linux
only.

    python benchmarks/live_day.py [--minutes 60] [--every-s 180] [--server pulseaudio|pipewire]

It needs what the live tests need. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.live_probes import NICE, Ear, FreezeWatch, cpu_s, delay_ms, memory_mb
from echocanceller import warm_up
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.laptop import Laptop
from tests.live.live_process import LiveProcess
from tests.live.pipewire import SERVERS, running_server
from tests.live.sound_server import RATE, SoundServer

SPEAKER, MICROPHONE = "echocanceller_speaker", "echocanceller_microphone"
SETTLING_S, AFTER_CHANGE_S, STEADY_S, VOICE_S = 15, 6, 5, 4
MOST_SWITCH_S, MOST_CPU_PERCENT, LEAST_REMOVED_DB = 2, 9, 40


class Call:
    """A program that plays the far end's speech and listens, and the user at the laptop."""

    def __init__(self, server: SoundServer, minutes: float) -> None:
        self.server, self.laptop = server, Laptop(server, room_buffer_ms=100)
        soundfile.write(server.folder / "near.wav", load_speech("near", 16000, VOICE_S - 1), 16000)
        soundfile.write(server.folder / "far.wav", load_speech("far", 16000, 60 * minutes + 300), 16000)
        self.live = LiveProcess(server, "--system", "--make-default", size=(100, 30), under=NICE)
        self.raw, self.clean = Ear(server, "air.monitor", 20), Ear(server, MICROPHONE, 20)
        self.player = server.play(SPEAKER, server.folder / "far.wav")

    def changes(self) -> Iterator[tuple[str, Callable[[], object], str, str]]:
        """What the user does, and the speakers and the microphone that should then be in use."""
        laptop, pactl = self.laptop, self.server.pactl

        yield "undocks", lambda: [*map(laptop.unplug, ("speaker", "mic"))], "laptop", "laptop_mic"
        yield "docks", lambda: [*map(laptop.plug, ("mic", "speaker"))], "speaker", "mic"
        yield "picks other speakers", lambda: pactl("set-default-sink", "laptop"), "laptop", "mic"
        yield "moves our stream back", lambda: laptop.move("speaker", "speaker"), "speaker", "mic"
        yield "unplugs the microphone", lambda: laptop.unplug("mic"), "speaker", "laptop_mic"
        yield "plugs it in", lambda: laptop.plug("mic"), "speaker", "mic"
        yield "calls again", self._call_again, "speaker", "mic"
        yield "suspends for 10 s", self._suspend, "speaker", "mic"

    def _call_again(self) -> None:
        self.server.end(self.clean.recorder)
        self.laptop.wait_for_use(microphone=None)
        time.sleep(3)
        self.clean = Ear(self.server, MICROPHONE, 20)

    def _suspend(self) -> None:
        self.live.process.send_signal(signal.SIGSTOP)
        time.sleep(10)
        self.live.process.send_signal(signal.SIGCONT)

    def listen(self, seconds: float) -> tuple[float, float, float]:
        """The echo removed and the same for the loudest 0.1 s, in dB, and the longest silence, in seconds."""
        since_s = time.monotonic()
        time.sleep(seconds)
        raw, clean = self.raw.since(since_s)[0], self.clean.since(since_s)[0]
        pieces = clean[: len(clean) // (RATE // 10) * (RATE // 10)].reshape(-1, RATE // 10)
        sounding = np.flatnonzero(np.r_[1, clean, 1])
        echo_db = level_db(raw)
        return echo_db - level_db(clean), echo_db - max(map(level_db, pieces)), np.diff(sounding).max() / RATE

    def voice_delay_ms(self) -> float:
        since_s = time.monotonic()
        self.server.play("air", self.server.folder / "near.wav")
        time.sleep(VOICE_S)
        return delay_ms(self.raw, self.clean, since_s)


def run(server: SoundServer, minutes: float, every_s: float) -> bool:
    call, machine = Call(server, minutes), FreezeWatch()
    live, pid, rows = call.live, call.live.process.pid, []
    time.sleep(SETTLING_S)
    print(
        f"At the start: {memory_mb(pid, 'VmRSS'):.0f} MB, and the voice takes {call.voice_delay_ms():.0f} ms"
    )
    print(
        "minute  the user                switch s  muted s  first 6 s, dB  worst 0.1 s, dB"
        "  later, dB  voice ms  other dropouts  CPU %  memory MB  files  freeze ms"
    )
    started_s, count = time.monotonic(), max(int(60 * minutes / every_s), 1)
    for number, (words, act, speaker, mic) in zip(
        range(count), itertools.cycle(call.changes()), strict=False
    ):
        act()
        acted_s = time.monotonic()
        call.laptop.wait_for_use(speaker=speaker, microphone=mic)
        switch_s = time.monotonic() - acted_s
        first_db, worst_db, muted_s = call.listen(AFTER_CHANGE_S)
        from_s, from_cpu_s, dropouts = time.monotonic(), cpu_s(pid), live.figure("Dropouts")
        time.sleep(max(started_s + (number + 1) * every_s - STEADY_S - VOICE_S - from_s, 0))
        later_db, voice_ms = call.listen(STEADY_S)[0], call.voice_delay_ms()
        cpu_percent = 100 * (cpu_s(pid) - from_cpu_s) / (time.monotonic() - from_s)
        rows.append((switch_s, later_db, cpu_percent))
        print(
            f"{(acted_s - started_s) / 60:6.1f}  {words:22} {switch_s:9.1f} {muted_s:8.1f} {first_db:14.0f} "
            f"{worst_db:16.0f} {later_db:10.0f} {voice_ms:9.0f} {live.figure('Dropouts') - dropouts:15.0f} "
            f"{cpu_percent:6.1f} {memory_mb(pid, 'VmRSS'):10.1f} {len(os.listdir(f'/proc/{pid}/fd')):6} "
            f"{1000 * machine.longest_s(from_s):10.0f}",
            flush=True,
        )
    live.quit()
    switch_s, removed_db, cpu_percent = np.array(rows).T
    results = {
        f"Slowest switch: {switch_s.max():.1f} s (within {MOST_SWITCH_S})": switch_s.max() <= MOST_SWITCH_S,
        f"Least echo removed: {removed_db.min():.0f} dB ({LEAST_REMOVED_DB})": removed_db.min()
        >= LEAST_REMOVED_DB,
        f"CPU: {cpu_percent.mean():.1f}% of a core (under {MOST_CPU_PERCENT})": cpu_percent.mean()
        < MOST_CPU_PERCENT,
    }
    for words, met in results.items():
        print(f"{'met   ' if met else 'MISSED'}  {words}")
    return all(results.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--every-s", type=float, default=180, help="the time between two changes")
    parser.add_argument("--server", choices=SERVERS, default="pulseaudio")
    arguments = parser.parse_args()
    if not (arguments.minutes > 0 and arguments.every_s >= 15):
        parser.error("--minutes must be more than 0, and --every-s at least 15")
    warm_up()
    with running_server(arguments.server) as server:
        met = run(server, arguments.minutes, arguments.every_s)
    sys.exit(not met)


if __name__ == "__main__":
    main()
