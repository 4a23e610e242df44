"""Scores where a sound lies in another by the rise and fall of its bands' levels, a frame at a time.

This is coarser than matching waveforms, but serves devices whose own processing leaves no steady phase.
"""

import numpy as np

from echocanceller.engine.dsp.correlation import fast_size, moving_mean
from echocanceller.engine.slips.whitening import SILENT_POWER, WHITENING_FLOOR_RATIO, powers_of
from echocanceller.jit.kernel import Floats, Spectrum

# A change is measured against the mean level of this many frames around it.
_TREND_FRAMES = 17
# How many bins count as nearby.
_NEIGHBOURING_BINS = 9
# In nepers of power. A click must not outweigh a syllable.
_LARGEST_CHANGE = 3.0
# Unrelated voices sometimes start or stop together, so this much of what nearby bins share is taken out.
_COMMON_FRACTION = 0.8
# Frames are scaled to one mean square, unless they are stiller than this.
_STILL_MEAN_SQUARE = 0.05
# Added to each side's energy, so that a stretch with one short sound cannot match by luck.
_LEAST_ENERGY = 2500.0


def relative_levels_db(spectra: Spectrum) -> Floats:
    """Each frame's level in each bin, against that bin's mean. It stops at −25 dB, above most noise."""
    powers = powers_of(spectra)
    return np.asarray(10 * np.log10(powers / (powers.mean(axis=0) + SILENT_POWER) + 3e-3), np.float32)


def level_changes(spectra: Spectrum) -> Floats:
    """For each whole hop of a spectrogram and each bin, the log power less its trend."""
    powers = powers_of(spectra[:-1])
    levels = np.log1p(powers / (WHITENING_FLOOR_RATIO * powers.mean(axis=0) + SILENT_POWER))
    changes = np.clip(levels - moving_mean(levels, _TREND_FRAMES), -_LARGEST_CHANGE, _LARGEST_CHANGE)
    changes -= _COMMON_FRACTION * moving_mean(changes.T, _NEIGHBOURING_BINS).T
    scale = np.sqrt(np.mean(changes**2, axis=1, keepdims=True) + _STILL_MEAN_SQUARE)
    return np.asarray(changes / scale, np.float32)


def level_scores(heard: Floats, played: Floats) -> Floats:
    """The correlation coefficient of two sets of level changes, for each frame at which `heard` can begin."""
    size, lags = fast_size(len(played)), len(played) - len(heard)
    cross_spectra = np.fft.rfft(played, size, axis=0) * np.fft.rfft(heard, size, axis=0).conj()
    correlation = np.fft.irfft(cross_spectra.sum(axis=1), size)[:lags]
    sums = np.cumsum(np.r_[0, np.sum(played**2, axis=1)])
    energies = sums[len(heard) : -1] - sums[:lags] + _LEAST_ENERGY
    return np.asarray(correlation / np.sqrt(energies * (np.sum(heard**2) + _LEAST_ENERGY)), np.float32)
