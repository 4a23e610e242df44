"""Measures `echocanceller live --system` from outside, beside PulseAudio's module-echo-cancel. Linux only.

    python benchmarks/live_latency.py [SYSTEM ...] [--load-s 60]

It needs what the live tests need. Each system gets a private sound server. The product and the load run under
`nice`, so that the simulated room does not stall first. The exit status is 1 if a target is missed.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.live_probes import NICE, Ear, FreezeWatch, cpu_s, delay_ms
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.live_process import LiveProcess
from tests.live.sound_server import RATE, SoundServer

SPEAKER, MICROPHONE = "echocanceller_speaker", "echocanceller_microphone"
MODULE = "module-echo-cancel"
# What each runs under, its options, and the most latency that it may have.
SYSTEMS = {
    "default": ([], [], 70),
    "low-latency": ([], ["--config", "low-latency"], 55),
    "no-real-time": (["prlimit", "--rttime=0"], [], 70),
    MODULE: None,
}
SETTLING_S, CPU_S, REST_S = 12, 12, 8
LEAST_ERLE_DB, MOST_CPU_PERCENT, MOST_IDLE_PERCENT = 40, 9, 2
MOST_OF_SERVER = 0.9


@dataclass
class Figures:
    latency_ms: float = 0
    cpu_percent: float = 0
    server_percent: float = 0
    loaded_erle_db: float = 0
    loaded_latency_ms: float = 0
    gaps: int = 0
    dropouts: int | None = None
    freeze_ms: float = 0
    idle_percent: float = 0
    idle_server_percent: float = 0


def count_gaps(samples: np.ndarray) -> int:
    """The seconds that hold 2 ms of digital silence, which the room's noise rules out."""
    step = RATE // 500
    silent = ~samples[: len(samples) // step * step].reshape(-1, step).any(axis=1)
    return len(set(np.flatnonzero(silent) // 500))


def start(server: SoundServer, system: str) -> LiveProcess | None:
    if how := SYSTEMS[system]:
        return LiveProcess(server, "--system", *how[1], size=(100, 30), under=NICE + how[0])
    devices = f"source_master=mic sink_master=speaker source_name={MICROPHONE} sink_name={SPEAKER}"
    # Without its gain control and noise suppression, which would count as echo removed.
    plain = "aec_args='analog_gain_control=0 digital_gain_control=0 noise_suppression=0'"
    server.pactl("load-module", MODULE, *devices.split(), f"rate={RATE}", "aec_method=webrtc", plain)
    return None


def measure(server: SoundServer, system: str, load_s: float, machine: FreezeWatch) -> Figures:
    near, far, figures = server.folder / "near.wav", server.folder / "far.wav", Figures()
    soundfile.write(near, load_speech("near", RATE, 3), RATE)
    soundfile.write(far, load_speech("far", RATE, SETTLING_S + CPU_S + load_s + 20), RATE)
    server.start_room(buffer_ms=100)
    live = start(server, system)

    def usage_percent(seconds: float) -> tuple[float, float]:
        pids = [server.process.pid, *([live.process.pid] if live else [])]
        before_s = [cpu_s(pid) for pid in pids]
        time.sleep(seconds)
        percent = [100 * (cpu_s(pid) - old_s) / seconds for pid, old_s in zip(pids, before_s, strict=True)]
        return sum(percent[1:]), percent[0]

    def latency_ms() -> float:
        """With the far end silent, so that only the voice is heard."""
        time.sleep(1)
        since_s = time.monotonic()
        server.play("air", near).wait()
        # The end of the voice is still on its way, and would count as echo in what is measured next.
        time.sleep(0.5)
        return delay_ms(raw, clean, since_s)

    raw, clean = (Ear(server, source, load_s + 10) for source in ("mic", MICROPHONE))
    player = server.play(SPEAKER, far)
    time.sleep(SETTLING_S)
    figures.cpu_percent, figures.server_percent = usage_percent(CPU_S)
    server.end(player)
    figures.latency_ms = latency_ms()

    player = server.play(SPEAKER, far)
    busy = [*NICE, sys.executable, "-c", "while True: pass"]
    load = [server.spawn(busy) for _ in range(2 * len(os.sched_getaffinity(0)))]
    since_s, dropouts = time.monotonic(), live and live.figure("Dropouts")
    time.sleep(load_s)
    figures.freeze_ms = 1000 * machine.longest_s(since_s)
    figures.dropouts = live and int(live.figure("Dropouts") - dropouts)
    heard, sent = raw.since(since_s)[0], clean.since(since_s)[0]
    server.end(player)
    figures.loaded_latency_ms = latency_ms()
    for child in (*load, raw.recorder, clean.recorder):
        server.end(child)
    figures.loaded_erle_db, figures.gaps = level_db(heard) - level_db(sent), count_gaps(sent)

    time.sleep(REST_S)
    figures.idle_percent, figures.idle_server_percent = usage_percent(CPU_S)
    if live:
        live.quit()
    return figures


def misses(figures: Figures, most_latency_ms: float) -> list[str]:
    targets = {
        f"latency of {most_latency_ms} ms": figures.latency_ms <= most_latency_ms,
        f"latency of {most_latency_ms} ms under load": figures.loaded_latency_ms <= most_latency_ms,
        f"{LEAST_ERLE_DB} dB under load": figures.loaded_erle_db >= LEAST_ERLE_DB,
        "no dropout under load": not figures.dropouts and not figures.gaps,
        f"{MOST_CPU_PERCENT}% of a core": figures.cpu_percent <= MOST_CPU_PERCENT,
        f"{MOST_OF_SERVER} of the server's CPU": figures.cpu_percent
        <= MOST_OF_SERVER * figures.server_percent,
        f"{MOST_IDLE_PERCENT}% when idle": figures.idle_percent <= MOST_IDLE_PERCENT,
    }
    return [target for target, met in targets.items() if not met]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=f"default: {' '.join(SYSTEMS)}")
    parser.add_argument("--load-s", type=float, default=60, help="how long two processes a core are busy")
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"no such system: {', '.join(unknown)}")
    if not arguments.load_s >= 5:
        parser.error("--load-s must be at least 5")
    machine, missed = FreezeWatch(), False
    for system in arguments.systems or SYSTEMS:
        with tempfile.TemporaryDirectory() as folder:
            server = SoundServer(folder)
            try:
                server.start()
                f = measure(server, system, arguments.load_s, machine)
            finally:
                server.stop()
        counted = "" if f.dropouts is None else f", {f.dropouts} dropouts counted"
        print(
            f"{system}\n"
            f"  calm        {f.latency_ms:.0f} ms, CPU {f.cpu_percent:.1f}% and the server's "
            f"{f.server_percent:.1f}%\n"
            f"  under load  {f.loaded_latency_ms:.0f} ms, {f.loaded_erle_db:.1f} dB, {f.gaps} gaps heard"
            f"{counted}; the machine's longest freeze {f.freeze_ms:.0f} ms\n"
            f"  idle        CPU {f.idle_percent:.1f}% and the server's {f.idle_server_percent:.1f}%",
            flush=True,
        )
        for target in misses(f, how[2]) if (how := SYSTEMS[system]) else ():
            missed = True
            print(f"  MISSED      {target}", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
