"""Cross-correlation, and the position of its peak."""

import numpy as np
from numpy.typing import NDArray

from echocanceller.jit.kernel import Floats, Spectrum


def fast_size(least: int) -> int:
    """The next length with only small factors, at which the FFT is fast."""
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in (1, 3, 5, 9, 15))


def _cross_spectrum(heard: Floats, played: Floats, size: int) -> Spectrum:
    return np.asarray(np.fft.rfft(played, size) * np.fft.rfft(heard, size).conj())


def correlate(heard: Floats, played: Floats) -> Floats:
    """c[k] = Σ heard[n] · played[k + n] along the last axis, for each k at which `heard` fits in `played`."""
    size = fast_size(played.shape[-1])
    lags = played.shape[-1] - heard.shape[-1] + 1
    return np.asarray(np.fft.irfft(_cross_spectrum(heard, played, size), size)[..., :lags], np.float32)


def correlate_analytic(heard: Floats, played: Floats) -> Spectrum:
    """The analytic signal of `correlate` at every second lag. Its magnitude is the correlation's envelope."""
    half_size = fast_size(-(-played.shape[-1] // 2))
    lags = (played.shape[-1] - heard.shape[-1]) // 2
    positive_frequencies = _cross_spectrum(heard, played, 2 * half_size)[..., :half_size]
    return np.asarray(np.fft.ifft(positive_frequencies)[..., :lags], np.complex64)


def moving_mean(values: NDArray[np.floating], length: int) -> NDArray[np.floating]:
    """Over `length` neighbouring rows. The first and the last row stand in for those beyond them."""
    before, after = values[:1].repeat(length // 2 + 1, 0), values[-1:].repeat((length - 1) // 2, 0)
    sums = np.cumsum(np.concatenate([before, values, after]), axis=0, dtype=np.float64)
    return ((sums[length:] - sums[:-length]) / length).astype(values.dtype)


def peak_position(values: NDArray[np.floating], index: int) -> float:
    """Between samples, from a parabola through the peak at `index` and its neighbours."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, peak, after = values[index - 1 : index + 2]
    curvature = before - 2 * peak + after
    return index + (float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0)


def shift_between(earlier: NDArray[np.floating], later: NDArray[np.floating]) -> float:
    """By how many samples one impulse response lags another, to a small fraction of a sample."""
    oversampling, size = 8, fast_size(len(earlier) + len(later))
    spectrum = np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj()
    correlation = np.fft.fftshift(np.fft.irfft(spectrum, oversampling * size))
    if not correlation.any():
        return 0.0
    return peak_position(correlation, int(correlation.argmax())) / oversampling - size / 2
