"""How soon separate calls recover from a slip, and what the search for the echo costs.

python benchmarks/slips.py

Times are the thread's CPU time for each 10 ms block, as the least of three identical runs.
"""

import time

import numpy as np
from signals import noise, ratio_db

from echocanceller import EchoCanceller
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE, SLIP_AT_S, AFTER_S, TAKES = 16000, 5, 6, 8
# The echo is back under control from the last quarter second in which the output is not 30 dB under it.
REMOVED_DB = 30


def recovery_s(slip_s: float, seed: int) -> float:
    """Microphone (a positive slip) or reference (a negative one) is lost, with all of the speech queued."""
    random, gap = np.random.default_rng(seed), round(abs(slip_s) * RATE)
    far = np.roll(load_speech("far", RATE), -random.integers(20 * RATE))[: (SLIP_AT_S + AFTER_S) * RATE]
    with_gap = np.insert(far, SLIP_AT_S * RATE, load_speech("near", RATE, 21)[:gap])
    played, queued = (far, with_gap) if slip_s > 0 else (with_gap, far)
    mic = convolve(played, room_response(RATE, seed, delay_ms=random.uniform(20, 200)))
    mic += noise(len(mic), -75, seed)
    canceller = EchoCanceller(RATE)
    canceller.queue_reference(queued)
    out = canceller.process(mic)[-AFTER_S * RATE :].reshape(-1, RATE // 4)
    echo = np.full(RATE // 4, mic.std())
    leaks = [quarter + 1 for quarter, left in enumerate(out) if ratio_db(echo, left) < REMOVED_DB]
    return max(leaks, default=0) / 4


def block_times_us(rate: int, channels: int, mic: np.ndarray, far: np.ndarray, queued: bool) -> np.ndarray:
    far, runs, size = np.tile(far[:, None], channels), [], rate // 100
    for _ in range(3):
        canceller, times = EchoCanceller(rate, reference_channels=channels), []
        if queued:
            canceller.queue_reference(far)
        for start in range(0, len(mic), size):
            block, reference = mic[start : start + size], None if queued else far[start : start + size]
            started_ns = time.thread_time_ns()
            canceller.process(block, reference)
            times.append((time.thread_time_ns() - started_ns) / 1000)
        runs.append(times)
    return np.min(runs, axis=0)


def main() -> None:
    print("slip, s   recovered after, s: median, worst")
    for slip_s in (0.05, 0.2, 2, 20, -0.05, -2, -20):
        times_s = [recovery_s(slip_s, seed) for seed in range(TAKES)]
        print(f"{slip_s:7}   {np.median(times_s):.2f}  {max(times_s):.2f}", flush=True)
    print("\nµs a block: mean over the first 10 s and the last 10 s, and the worst")
    for rate, channels in ((16000, 1), (48000, 2)):
        far = load_speech("far", rate, 59)
        echo = convolve(far, room_response(rate))[: 45 * rate] + noise(45 * rate, -75, 0)
        voice = load_speech("near", rate, 45) + noise(45 * rate, -75, 0)
        for name, mic, queued in (
            ("echo, paired", echo, False),
            ("echo, queued", echo, True),
            ("slip of 10 s", np.delete(echo, np.s_[5 * rate : 15 * rate]), True),
            ("headphones, paired", voice, False),
            ("headphones, queued", voice, True),
        ):
            us = block_times_us(rate, channels, mic, far, queued)
            figures = f"{us[:1000].mean():4.0f} {us[-1000:].mean():4.0f} {us.max():5.0f}"
            print(f"{rate} Hz × {channels}  {name:19} {figures}", flush=True)


if __name__ == "__main__":
    main()
