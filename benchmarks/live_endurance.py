"""Runs `echocanceller live` under its dashboard on the virtual room, with one core kept busy. Linux only.

    python benchmarks/live_endurance.py [--minutes 30] [--system] [-- more options of live]

It needs what the live tests need. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.live_probes import NICE, Ear, FreezeWatch, cpu_s, delay_ms, memory_mb
from echocanceller import warm_up
from echocanceller.simulation.speech import load_speech
from tests.live.live_process import LiveProcess
from tests.live.sound_server import SoundServer

RATE = 16000
ROWS = 10
SETTLING_S = 20
MOST_CPU_PERCENT, MOST_MEMORY_MB, MOST_CREEP_MS = 9, 300, 10


def endure(server: SoundServer, minutes: float, system: bool, options: list[str]) -> bool:
    near, near_path, far_path = (
        load_speech("near", RATE, 3),
        server.folder / "near.wav",
        server.folder / "far.wav",
    )
    soundfile.write(near_path, near, RATE)
    server.start_room()
    server.spawn([*NICE, sys.executable, "-c", "while True: pass"])
    live = LiveProcess(server, *["--system"] * system, *options, size=(100, 30), under=NICE)
    if system:
        soundfile.write(far_path, load_speech("far", RATE, 60 * minutes + 2 * SETTLING_S), RATE)
        server.play("echocanceller_speaker", far_path)
        raw, clean = Ear(server, "mic", 6), Ear(server, "echocanceller_microphone", 6)
    machine, pid = FreezeWatch(), live.process.pid
    counts = {"ours": 0, "frozen": 0}

    def watch_until(end_s: float) -> tuple[float, float]:
        """Counts dropouts, and returns the usual latency and ERLE on the dashboard."""
        readings = []
        while time.monotonic() < end_s:
            time.sleep(0.25)
            if live.process.poll() is not None:
                sys.exit(f"live ended early:\n{live.output[-2000:].decode(errors='ignore')}")
            readings.append((live.figure("Latency"), live.figure("in total")))
            if (new := int(live.figure("Dropouts") or 0) - sum(counts.values())) > 0:
                freeze_s = machine.longest_s(since_s=time.monotonic() - 2)
                counts["frozen" if freeze_s else "ours"] += new
                print("  a dropout" + f", as the machine froze for {1000 * freeze_s:.0f} ms" * (freeze_s > 0))
        return tuple(np.nanmedian(np.array(readings, float), axis=0))

    watch_until(time.monotonic() + SETTLING_S)
    print("minute  CPU %  memory MB  dropouts  ERLE dB  latency ms" + "  voice delay ms" * system)
    rows = min(ROWS, max(int(4 * minutes), 2))
    started_s, first_cpu_s, latencies_ms = time.monotonic(), cpu_s(pid), []
    for row in range(1, rows + 1):
        from_s, from_cpu_s, end_s = time.monotonic(), cpu_s(pid), started_s + 60 * minutes * row / rows
        latency_ms, erle_db = watch_until(end_s - 5)
        server.play("air", near_path)
        watch_until(end_s)
        # With --system it is measured from outside, from the real microphone to the virtual one.
        latencies_ms.append(delay_ms(raw, clean, end_s - 5) if system else latency_ms)
        cpu_percent = 100 * (cpu_s(pid) - from_cpu_s) / (time.monotonic() - from_s)
        print(
            f"{minutes * row / rows:6.1f} {cpu_percent:6.1f} "
            f"{memory_mb(pid, 'VmRSS'):10.1f} {sum(counts.values()):9} {erle_db:8.0f} {latency_ms:11.0f}"
            + f" {latencies_ms[-1]:15.0f}"
            * system,
            flush=True,
        )
    cpu_percent = 100 * (cpu_s(pid) - first_cpu_s) / (time.monotonic() - started_s)
    peak_mb, third = memory_mb(pid, "VmHWM"), max(rows // 3, 1)
    creep_ms = np.median(latencies_ms[-third:]) - np.median(latencies_ms[:third])
    live.quit()

    results = {
        f"Dropouts: {counts['ours']}, and {counts['frozen']} more as the machine froze": not counts["ours"],
        f"Latency creep: {creep_ms:+.0f} ms (within {MOST_CREEP_MS})": abs(creep_ms) <= MOST_CREEP_MS,
        f"CPU: {cpu_percent:.1f}% of one core (under {MOST_CPU_PERCENT})": cpu_percent < MOST_CPU_PERCENT,
        f"Peak memory: {peak_mb:.0f} MB (under {MOST_MEMORY_MB})": peak_mb < MOST_MEMORY_MB,
    }
    for words, met in results.items():
        print(f"{'met   ' if met else 'MISSED'}  {words}")
    print(f"The longest freeze of the machine: {1000 * machine.longest_s(0):.0f} ms")
    return all(results.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--system", action="store_true", help="another program plays and records")
    parser.add_argument("options", nargs="*", help="for live, after --")
    arguments = parser.parse_args()
    if not arguments.minutes >= 0.5:
        parser.error("--minutes must be at least 0.5")
    # Compiling happens once on a machine, and is no part of what is measured.
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        server = SoundServer(folder)
        try:
            server.start()
            met = endure(server, arguments.minutes, arguments.system, arguments.options)
        finally:
            server.stop()
    sys.exit(not met)


if __name__ == "__main__":
    main()
