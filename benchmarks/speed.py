"""CPU time of every preset beside WebRTC's AEC3, the slowest blocks, and scaling. Run it on an idle machine.

pip install pywebrtc-audio
python benchmarks/speed.py [presets] [paced] [lengths] [sounds] [microphones] [stages] [threads]
"""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pywebrtc_audio
from signals import Call, double_talk, eventful, noise, on_array, ringing

from echocanceller import EchoCanceller, load_config

PRESETS = (
    *("subband", "low-cpu", "low-latency", "voice-agent", "call", "large-room"),
    *("nlms", "affine-projection", "fast-hinf"),
)
RATES = (16000, 48000)
SECONDS, RUNS = 20, 5
SETTLING_BLOCKS, TURN_BLOCKS = 400, 50
Step = Callable[[np.ndarray, np.ndarray], object]


def start(name: str, rate: int, tail_ms: float | None = None) -> Step:
    if name == "AEC3":
        return pywebrtc_audio.EchoCanceller(rate).process
    return EchoCanceller(rate, load_config(name, {"filter.tail_ms": tail_ms} if tail_ms else {})).process


def blocks(call: Call, rate: int, block_ms: int = 10) -> list[tuple[np.ndarray, np.ndarray]]:
    return list(zip(*(x.reshape(-1, rate * block_ms // 1000, *x.shape[1:]) for x in call), strict=True))


def mean_us(step: Step, call: Call, rate: int, block_ms: int = 10) -> float:
    """CPU time for each 10 ms."""
    pairs = blocks(call, rate, block_ms)
    started_s = time.thread_time()
    for pair in pairs:
        step(*pair)
    return (time.thread_time() - started_s) / len(pairs) * 1e7 / block_ms


def block_times_us(step: Step, call: Call, rate: int) -> np.ndarray:
    """Time by the clock for each block."""
    marks_s = [time.perf_counter()]
    for pair in blocks(call, rate):
        step(*pair)
        marks_s.append(time.perf_counter())
    return np.diff(marks_s[1:]) * 1e6


def presets() -> None:
    for rate in RATES:
        call, events, names = double_talk(rate, SECONDS), eventful(rate, 60), ("AEC3", *PRESETS)
        best_us = np.min([[mean_us(start(name, rate), call, rate) for name in names] for _ in range(RUNS)], 0)
        print(f"\n{rate} Hz{'':12}µs per 10 ms   × AEC3   99.9th percentile   slowest")
        for name, us in zip(names, best_us, strict=True):
            rare_us, slowest_us = np.quantile(block_times_us(start(name, rate), events, rate), [0.999, 1])
            print(f"{name:20}{us:12.0f}{us / best_us[0]:9.2f}{rare_us:20.0f}{slowest_us:10.0f}")


def paced_us(steps: dict[str, Step], call: Call, rate: int) -> dict[str, float]:
    """A block every 10 ms, as in a call, by when the processor's caches have gone cold.

    The steps take turns of half a second, so that a change in the machine's load meets them all alike.
    """
    pairs, spent_s = blocks(call, rate), dict.fromkeys(steps, 0.0)
    for step in steps.values():
        for pair in pairs[:SETTLING_BLOCKS]:
            step(*pair)
    for first in range(SETTLING_BLOCKS, len(pairs), TURN_BLOCKS):
        for name, step in steps.items():
            for pair in pairs[first : first + TURN_BLOCKS]:
                time.sleep(0.01)
                started_s = time.thread_time()
                step(*pair)
                spent_s[name] += time.thread_time() - started_s
    return {name: seconds / (len(pairs) - SETTLING_BLOCKS) * 1e6 for name, seconds in spent_s.items()}


def paced() -> None:
    for rate in RATES:
        steps = {name: start(name, rate) for name in ("AEC3", "subband", "low-cpu", "voice-agent")}
        figures_us = paced_us(steps, double_talk(rate, SECONDS), rate)
        print(f"\n{rate} Hz, at real pace   µs per 10 ms   × AEC3")
        for name, us in figures_us.items():
            print(f"{name:24}{us:12.0f}{us / figures_us['AEC3']:9.2f}")


def lengths() -> None:
    call = double_talk(16000, SECONDS // 2)
    print("\nµs per 10 ms at 16 kHz\n  taps    nlms   fast-hinf")
    for taps in (256, 512, 1024, 2048, 4096, 8192):
        nlms_us, hinf_us = (
            min(mean_us(start(name, 16000, taps / 16), call, 16000) for _ in range(3))
            for name in ("nlms", "fast-hinf")
        )
        print(f"{taps:6}{nlms_us:8.0f}{hinf_us:12.0f}")


def sounds() -> None:
    """The default, as the room and the signals change."""
    rate, talk = 16000, double_talk(16000, SECONDS)
    calls = {
        "double talk": talk,
        "RT60 0.6 s": ringing(rate, SECONDS, 0.6),
        "RT60 2 s": ringing(rate, SECONDS, 2),
        "stereo, equal": Call(talk.mic, np.c_[talk.reference, talk.reference]),
        "stereo, unequal": Call(talk.mic, np.c_[talk.reference, talk.reference[::-1]]),
        "a quiet room": Call(noise(len(talk.mic), -75, 0), 0 * talk.reference),
        "digital silence": Call(0 * talk.mic, 0 * talk.reference),
    }
    yardstick_us = min(mean_us(start("AEC3", rate), talk, rate) for _ in range(RUNS))
    print("\nAt 16 kHz           µs per 10 ms   × AEC3   tail, ms")
    for name, call in calls.items():
        cancellers = [EchoCanceller(rate, reference_channels=call.reference.ndim) for _ in range(RUNS)]
        us = min(mean_us(canceller.process, call, rate) for canceller in cancellers)
        print(f"{name:20}{us:12.0f}{us / yardstick_us:9.2f}{cancellers[0].stats.tail_ms:11.0f}")


def array_us(name: str, call: Call, rate: int) -> float:
    return mean_us(EchoCanceller(rate, name, mic_channels=call.mic[0].size).process, call, rate)


def microphones() -> None:
    """Against the first microphone alone."""
    print(f"\n{'':22}µs per 10 ms   2 copies   2 microphones   4 microphones   8 microphones")
    for name, rate in (("subband", 16000), ("subband", 48000), ("voice-agent", 16000)):
        arrays = [on_array(rate, SECONDS // 2, count) for count in (2, 4, 8)]
        first, far = arrays[0].mic[:, 0].copy(), arrays[0].reference
        calls = [Call(first, far), Call(np.c_[first, first], far), *arrays]
        us = np.min([[array_us(name, call, rate) for call in calls] for _ in range(RUNS)], 0)
        ratios = "".join(f"{ratio:15.2f}×" for ratio in us[2:] / us[0])
        print(f"{name:13}{rate:6} Hz{us[0]:12.0f}{us[1] / us[0]:10.2f}×{ratios}")


def stages() -> None:
    """At real pace. A stage's cost is the time that is saved when it is cut down or left out."""
    rate, settings = 16000, {}
    cuts: dict[str, dict[str, object]] = {
        "network and its features": {"suppressor.method": "classical", "suppressor.enabled": False},
        "filters, beyond their first 45 ms": {"filter.tail_ms": 45},
    }
    steps = {"whole": start("subband", rate)}
    for name, change in cuts.items():
        settings |= change
        steps[name] = EchoCanceller(rate, load_config(None, settings)).process
    process, nothing = start("subband", rate), np.zeros(0, np.float32)
    steps["the rest of the engine"] = lambda *_: process(nothing, nothing)
    figures_us = paced_us(steps, double_talk(rate, SECONDS), rate)
    print(f"\nµs per 10 ms at 16 kHz and real pace, of {figures_us['whole']:.0f}")
    for (_, before_us), (name, us) in pairwise([*figures_us.items(), ("Python, and the measuring", 0)]):
        print(f"{name:40}{before_us - us:4.0f}")


def threads(streams: int = 32) -> None:
    call = double_talk(16000, 5)
    print(f"\n{streams} cancellers at 16 kHz, taking turns block by block: streams kept in real time")
    for block_ms in (10, 20, 100):
        pairs, figures = blocks(call, 16000, block_ms), []

        def serve(steps: list[Step], pairs: list[tuple[np.ndarray, np.ndarray]] = pairs) -> None:
            for pair in pairs:
                for step in steps:
                    step(*pair)

        for count in sorted({1, 2, os.cpu_count() or 1}):
            steps = [start("subband", 16000) for _ in range(streams)]
            started_s = time.perf_counter()
            with ThreadPoolExecutor(count) as pool:
                list(pool.map(serve, [steps[i::count] for i in range(count)]))
            figures.append(f"{5 * streams / (time.perf_counter() - started_s):4.0f} on {count} thread(s)")
        print(f"{block_ms:4} ms blocks:", ", ".join(figures))


if __name__ == "__main__":
    tables = {
        table.__name__: table for table in (presets, paced, lengths, sounds, microphones, stages, threads)
    }
    for chosen in sys.argv[1:] or tables:
        tables[chosen]()
