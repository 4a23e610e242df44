"""The reported ERLE against the true one, on echoes to which a known voice or a known fault is added.

The true ERLE is microphone energy over output energy while the reference plays and the added voice is silent.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import soundfile
import soxr
from signals import noise

from echocanceller import EchoCanceller
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE, SECONDS, HOP = 16000, 16, 120
AGREEMENT_DB = 3


def simulated_pairs():
    for seed in range(5):
        far = np.roll(load_speech("far", RATE, 60), -11 * seed * RATE)[: SECONDS * RATE]
        room = room_response(RATE, seed, rt60_s=0.2 + 0.08 * seed)
        yield convolve(far, room) + noise(len(far), -70, seed), far


def recorded_pairs(folder):
    for path in sorted(folder.glob("*farend*_mic.*")):
        paths = path, path.with_name(path.name.replace("_mic", "_lpb"))
        mic, far = (soxr.resample(*soundfile.read(each, dtype="float32"), RATE) for each in paths)
        length = min(len(mic), len(far), SECONDS * RATE)
        yield mic[:length], far[:length]


def cases(echo, far):
    """The name, the added voice and the reference of each case."""
    late_half, silence = np.arange(len(echo)) >= len(echo) // 2, np.zeros_like(echo)
    voice = load_speech("near", RATE, SECONDS)[: len(echo)]
    voice = voice * (echo.std() / voice.std())
    yield "The far end alone", silence, far
    yield "A voice in the second half", voice * late_half, far
    yield "The same, 10 dB quieter", 0.316 * voice * late_half, far
    yield "A voice in the first half", voice * ~late_half, far
    for name, shift_s in (("0.15 s early", -0.15), ("2 s early", -2), ("0.5 s late", 0.5)):
        yield (
            f"The reference slips {name}",
            silence,
            np.where(late_half, np.roll(far, int(shift_s * RATE)), far),
        )


def hop_powers(signal, hops):
    return np.square(signal[: hops * HOP], dtype=float).reshape(hops, HOP).mean(axis=1)


def true_and_reported_db(echo, voice, reference):
    canceller, mic = EchoCanceller(RATE), echo + voice
    out = canceller.process(mic, reference)[canceller.latency_samples :]
    hops, around = len(out) // HOP, np.ones(25)
    mic_power, out_power, voice_power, far_power = (hop_powers(x, hops) for x in (mic, out, voice, reference))
    speaks = np.convolve(voice_power > 3e-5 * voice_power.max(), around, "same") > 0
    counts = (np.convolve(far_power > 3e-3 * far_power.max(), around)[:hops] > 0) & ~speaks
    true_db = 10 * np.log10(mic_power[counts].mean() / max(out_power[counts].mean(), 1e-10))
    return true_db, canceller.stats.mean_erle_db or np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="real pairs, as *farend*_mic and *farend*_lpb")
    logging.disable(logging.WARNING)
    folder, results = parser.parse_args().folder, {}
    for echo, far in [*simulated_pairs(), *(recorded_pairs(folder) if folder else ())]:
        for name, voice, reference in cases(echo, far):
            results.setdefault(name, []).append(true_and_reported_db(echo, voice, reference))
    print(f"| Case | True, dB | Reported, dB | Within {AGREEMENT_DB} dB | No figure | Worst misses, dB |")
    print("|---|---|---|---|---|---|")
    for name, rows in results.items():
        true_db, reported_db = np.array(rows).T
        misses = reported_db - true_db
        agreeing = np.sum(np.abs(misses) <= AGREEMENT_DB)
        print(
            f"| {name} | {np.median(true_db):.0f} | {np.nanmedian(reported_db):.0f} "
            f"| {agreeing} of {len(rows)} | {np.isnan(misses).sum()} "
            f"| {np.nanmin(misses):+.0f}, {np.nanmax(misses):+.0f} |"
        )


if __name__ == "__main__":
    main()
