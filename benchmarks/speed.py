"""CPU time of every preset beside WebRTC's AEC3, the slowest blocks, and scaling. Run it on an idle machine.

pip install pywebrtc-audio
python benchmarks/speed.py [presets] [paced] [lengths] [sounds] [microphones] [stages] [threads]
"""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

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


def paced() -> None:
    """A block every 10 ms, as in a call, by when the processor's caches have gone cold.

    The cancellers take turns of a second, so that a change in the machine's load meets them all alike.
    """
    variants: dict[str, Callable[[int], Step]] = {
        name: partial(start, name) for name in ("AEC3", "subband", "low-cpu", "voice-agent")
    }
    variants["subband, no network"] = lambda rate: (
        EchoCanceller(rate, load_config(None, {"suppressor.method": "classical"})).process
    )
    variants["subband, no samples"] = lambda rate: partial(_without_samples, start("subband", rate))
    for rate in RATES:
        pairs = blocks(double_talk(rate, 8), rate)
        steps = {name: create(rate) for name, create in variants.items()}
        spent_s = dict.fromkeys(steps, 0.0)
        for step in steps.values():
            for pair in pairs[:400]:
                step(*pair)
        for first in range(400, 800, 100):
            for name, step in steps.items():
                for pair in pairs[first : first + 100]:
                    time.sleep(0.01)
                    started_s = time.thread_time()
                    step(*pair)
                    spent_s[name] += time.thread_time() - started_s
        print(f"\n{rate} Hz, at real pace   µs per 10 ms   × AEC3")
        for name, seconds in spent_s.items():
            print(f"{name:24}{seconds / 400 * 1e6:12.0f}{seconds / spent_s['AEC3']:9.2f}")


def _without_samples(step: Step, mic: np.ndarray, reference: np.ndarray) -> None:
    """What a call costs before any signal processing."""
    step(mic[:0], reference[:0])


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
    """A stage's cost is the time that is saved when it is cut down or left out."""
    call, rate = double_talk(16000, SECONDS), 16000
    steps: dict[str, dict[str, object]] = {
        "network and its features": {"suppressor.method": "classical", "suppressor.enabled": False},
        "delay searches": {"delay.max_ms": 50},
        "filter, less its first five taps": {"filter.tail_ms": 16},
    }

    def least_us(settings: dict[str, object], block_ms: int) -> float:
        config = load_config(None, settings)
        return min(mean_us(EchoCanceller(rate, config).process, call, rate, block_ms) for _ in range(RUNS))

    settings: dict[str, object] = {}
    whole_us, us = least_us(settings, 10), least_us(settings, 1000)
    print(f"\nµs per 10 ms at 16 kHz, of {whole_us:.0f}\n{'Python, in 10 ms blocks':34}{whole_us - us:4.0f}")
    for name, change in steps.items():
        settings |= change
        before_us, us = us, least_us(settings, 1000)
        print(f"{name:34}{before_us - us:4.0f}")
    print(f"{'the rest':34}{us:4.0f}")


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
