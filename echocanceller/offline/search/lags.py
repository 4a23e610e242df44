"""Matches a stretch of the microphone against the reference over a range of lags.

A lag is how much later a sound comes in the microphone's recording than in the reference's.
"""

import numpy as np

from echocanceller.engine.dsp.correlation import correlate, moving_mean
from echocanceller.engine.slips import waveform
from echocanceller.engine.slips.whitening import HOP
from echocanceller.offline.search.recording import RATE, Signal

REACH = 33 * RATE
"""Either way: 30 s between the recorders, and the echo's own delay."""
LagRange = tuple[int, int]

# Chance correlation is measured over this many hops of lag, about 0.14 s.
_CHANCE_HOPS = 9
# The correlation is taken this much wider than asked, so that the outer lags have neighbours too.
_MARGIN = HOP * _CHANCE_HOPS // 2
# The reference counts as having at least this RMS, or a few samples would decide where little overlaps.
_FAINTEST_RMS = 0.09
# A match must build up over this many hops. Two clicks that coincide do not.
_FEWEST_HOPS = 8
# Against unrelated sound a cell's squared peak score has this mean.
_CHANCE_PEAK_POWER = 4.0
# A squared peak score that unrelated sound does not reach in a block of four seconds.
_CLEAR_PEAK_POWER = 24.0
# Likewise for the score of a diffuse echo.
_CLEAR_DIFFUSE_SCORE = 0.33


def correlation_at(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """c[k] = Σ heard[n] · reference[start + n − lowest − k], for the lags from `lowest` to `highest`."""
    played = reference.read(start - highest, len(heard) + highest - lowest)
    if not (played.any() and heard.any()):
        return np.zeros(highest - lowest + 1, np.float32)
    return correlate(heard, played)[::-1]


def scores(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """The size of the correlation at each single lag, in standard deviations of the correlation around it."""
    lags, first = highest - lowest + 1, lowest - _MARGIN
    hops = -(-(lags + 2 * _MARGIN) // HOP)
    size = np.abs(correlation_at(heard, start, reference, first, first + hops * HOP - 1)).reshape(hops, HOP)
    # E|x| = σ √(2/π)
    deviation = np.sqrt(np.pi / 2) * moving_mean(size.mean(axis=1), _CHANCE_HOPS)
    deviation = np.maximum(deviation, _FAINTEST_RMS * np.linalg.norm(heard) + 1e-9)
    return (size / deviation[:, None]).ravel()[_MARGIN : _MARGIN + lags]


def cell_strengths(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """Two rows, for a peak and for a diffuse echo, with a column for each `waveform.CELL` of lag.

    Chance averages 0 and stays under 1.
    """
    pair = 2 * waveform.CELL
    heard, lags = heard[: len(heard) // pair * pair], ((highest - lowest) // pair + 1) * pair
    cells = waveform.cell_powers(heard, reference.read(start - lowest - lags, len(heard) + lags))
    peaks = (waveform.peak_scores(cells, heard) ** 2 - _CHANCE_PEAK_POWER) / _CLEAR_PEAK_POWER
    return np.stack([peaks, waveform.diffuse_scores(cells, heard) / _CLEAR_DIFFUSE_SCORE])[:, ::-1]


def hop_products(heard: np.ndarray, start: int, reference: Signal, lag: int) -> np.ndarray:
    """What each hop adds to the correlation at one lag, signed so that the sum is positive."""
    heard = heard[: len(heard) // HOP * HOP]
    products = (heard * reference.read(start - lag, len(heard))).reshape(-1, HOP).sum(axis=1)
    return products if products.sum() > 0 else -products


def is_sustained(heard: np.ndarray, start: int, reference: Signal, lag: int) -> bool:
    products = hop_products(heard, start, reference, lag)
    # Σp / √Σp² is √n when n hops contribute equally.
    return bool(products.sum() > np.sqrt(_FEWEST_HOPS) * np.linalg.norm(products))
