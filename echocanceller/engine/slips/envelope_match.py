"""Finds a few seconds of microphone in the reference, by the rise and fall of their bands' levels.

Slower and coarser than `waveform_match`, it serves devices whose own processing leaves no steady phase.
The score is a correlation coefficient. Unrelated speech or music gives 0.04 to 0.1.
"""

from collections.abc import Generator

import numpy as np

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.slips.low_band import (
    BINS,
    HOP,
    NO_MATCH,
    RATE,
    SILENT_POWER,
    Matches,
    Seconds,
    improve,
    spectrogram,
)
from echocanceller.engine.slips.reference_queue import ReferenceQueue

WINDOW_S = 4
_FRAMES = WINDOW_S * RATE // HOP
_QUIET_SHARE = 0.05
_NEIGHBOURS = 9
_LARGEST_CHANGE = 3.0
# Unrelated voices sometimes start or stop together, so this share of what nearby bins share is taken out.
_COMMON_DISCOUNT = 0.7
# Keeps a stretch with a single short sound from matching by luck.
_LEAST_ENERGY = 1200.0


def _local_mean(values: Floats) -> Floats:
    """Over neighbouring rows."""
    sums = np.cumsum(np.pad(values, ((_NEIGHBOURS // 2 + 1, _NEIGHBOURS // 2), (0, 0)), "edge"), axis=0)
    return (sums[_NEIGHBOURS:] - sums[:-_NEIGHBOURS]) / _NEIGHBOURS


def level_changes(second: Floats) -> Floats:
    """For each frame and bin, the log power less its trend."""
    powers = np.abs(spectrogram(second)[: RATE // HOP, BINS]) ** 2
    levels = np.log((powers + SILENT_POWER) / (_QUIET_SHARE * powers.mean(axis=0) + SILENT_POWER) + 1)
    changes = np.clip(levels - _local_mean(levels), -_LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.asarray(changes - _COMMON_DISCOUNT * _local_mean(changes.T).T, np.float32)


def search(
    queue: ReferenceQueue, changes: Seconds, mic: Floats, expected: range
) -> Generator[None, None, Matches]:
    """`mic` holds the level changes of `WINDOW_S`. It yields after each fraction of a millisecond."""
    rate, matches = queue.sample_rate, Matches(NO_MATCH, NO_MATCH)
    spectra, mic_energy = np.fft.rfft(mic, 2 * _FRAMES, axis=0).conj(), float(np.sum(mic**2))
    starts = range(queue.start // rate - WINDOW_S, queue.end // rate + 1, WINDOW_S)
    for start in sorted(starts, key=lambda start: abs(start + WINDOW_S / 2 - expected.stop / rate)):
        yield
        seconds = []
        for second in range(start, start + 2 * WINDOW_S):
            seconds.append((yield from changes.get(second)))
        reference = np.concatenate(seconds)
        correlation = np.fft.irfft((np.fft.rfft(reference, axis=0) * spectra).sum(axis=1))[:_FRAMES]
        sums = np.cumsum(np.sum(reference**2, axis=1))
        energies = sums[_FRAMES:] - sums[:_FRAMES]
        scores = correlation / np.sqrt((mic_energy + _LEAST_ENERGY) * (energies + _LEAST_ENERGY))
        matches = improve(matches, scores, range(start * rate, (start + WINDOW_S) * rate), expected)
    return matches
