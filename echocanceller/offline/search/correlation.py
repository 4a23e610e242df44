"""Cross-correlates a stretch of the microphone with the reference, and scores each lag against chance.

A lag is how much later a sound comes in the microphone's recording than in the reference's.
"""

import numpy as np

from echocanceller.offline.search.whitening import HOP, Signal

_CHUNK = 128
_CHUNKS_AVERAGED = 9
FAINTEST_RMS = 3.0  # A whitened recording has about 25.
_FEWEST_HOPS = 8
_MARGIN = _CHUNK * _CHUNKS_AVERAGED // 2


def correlate(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """c[k] = Σ heard[n] · reference[start + n − lowest − k], for the lags from `lowest` to `highest`."""
    lags = highest - lowest + 1
    played = reference.read(start - highest, len(heard) + lags - 1)
    if not (played.any() and heard.any()):
        return np.zeros(lags, np.float32)
    size = fast_size(len(played))
    spectrum = np.fft.rfft(played, size) * np.fft.rfft(heard, size).conj()
    return np.fft.irfft(spectrum, size)[lags - 1 :: -1]


def scores(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """The size of the correlation at each lag, in standard deviations of the correlation around it.

    Chance correlation grows with how much sound overlaps, and with tones, so the yardstick is local.
    """
    lags = highest - lowest + 1
    chunks = -(-(lags + 2 * _MARGIN) // _CHUNK)
    size = np.abs(
        correlate(heard, start, reference, lowest - _MARGIN, lowest - _MARGIN + chunks * _CHUNK - 1)
    )
    size = size.reshape(chunks, _CHUNK)
    if not size.any():
        return np.zeros(lags)
    # E|x| = σ √(2/π)
    deviation = np.sqrt(np.pi / 2) * size.mean(axis=1)
    deviation = np.convolve(deviation, np.full(_CHUNKS_AVERAGED, 1 / _CHUNKS_AVERAGED), "same")
    # Where next to nothing overlaps, a few samples would decide.
    deviation = np.maximum(deviation, FAINTEST_RMS * np.linalg.norm(heard))
    return (size / deviation[:, None]).ravel()[_MARGIN : _MARGIN + lags]


def hop_products(heard: np.ndarray, start: int, reference: Signal, lag: int) -> np.ndarray:
    """What each hop adds to the correlation at one lag, signed so that the sum is positive."""
    heard = heard[: len(heard) // HOP * HOP]
    products = (heard * reference.read(start - lag, len(heard))).reshape(-1, HOP).sum(axis=1)
    return products if products.sum() > 0 else -products


def is_sustained(heard: np.ndarray, start: int, reference: Signal, lag: int) -> bool:
    """Whether the correlation at this lag is built up over time, and not by two clicks that coincide."""
    products = hop_products(heard, start, reference, lag)
    # Σp / √Σp² is √n when n hops contribute equally.
    return bool(products.sum() > np.sqrt(_FEWEST_HOPS) * np.linalg.norm(products))


def peak_position(values: np.ndarray, index: int) -> float:
    """Between samples, from a parabola through the peak at `index` and its neighbours."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, peak, after = values[index - 1 : index + 2]
    curvature = before - 2 * peak + after
    return index + (float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0)


def fast_size(least: int) -> int:
    """The next length with only small factors, at which the FFT is fast."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5, 9, 15))
