"""How NLMS and affine projection learn, by Tanaka and Kaneda's composite-NLMS model.

Affine projection of order p is p NLMS filters, which run on the residuals of the input's predictors f₀ to
fₚ₋₁. Each moves the error at frequency ω in proportion to its residual's spectrum, so together they have the
step G(ω) = Σ μ |Fᵢ(ω)|² / σᵢ². For an input spectrum S, noise N, L taps and m = mean(G S), the weights' error

    falls by (2 − m) G S / L a sample, and settles at G N / (2 − m).

This spectral form is ours: the paper runs the NLMS filters, and takes them to be independent, which holds
while μp is small. In fact the filters of higher order have already removed part of each sample's error, and
that is accounted for here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Spectrum = NDArray[np.float64]
"""Powers at even steps from 0 to the Nyquist frequency, scaled so that their mean is the mean square."""

# With large steps the filter converges faster than a periodogram predicts, by 1 / (1 − this × m (2 − m)). The
# input vectors are shifts of one another, not independent, and the periodogram has random dips. Smoothing it
# would also hide the gaps between a voice's harmonics, where little is learned. Fitted on white noise.
_SHIFT_CORRECTION = 0.53


class Learning(NamedTuple):
    rate: Spectrum
    """By how many nepers of power the weights' error falls with each sample."""
    noise_gain: Spectrum
    """Where that error settles, for noise of unit density."""

    def advance(self, error: Spectrum, settled: Spectrum | float, samples: int) -> Spectrum:
        return settled + (error - settled) * np.exp(-self.rate * samples)


def mean_power(spectrum: Spectrum) -> float:
    return float((spectrum.sum() - (spectrum[0] + spectrum[-1]) / 2) / (len(spectrum) - 1))


def local_spectra(signal: np.ndarray, taps: int, hop: int, order: int = 1) -> Iterator[Spectrum]:
    """The periodogram of the filter's input vector in each hop, from sample `2 * taps` on.

    Speech needs this, and so does a sharp resonance: NLMS divides by a power that swings widely.
    """
    held = taps + order - 1
    window = np.hanning(2 * held)
    window /= np.linalg.norm(window)
    padded = np.pad(signal, 2 * held)
    for newest in range(2 * taps + hop // 2, len(signal), hop):
        frame = np.pad(window * padded[newest + held // 2 :][: 2 * held], (0, -2 * held % (2 * taps)))
        # Time-aliasing the frame gives its spectrum at `taps` + 1 frequencies, whatever the order.
        yield np.abs(np.fft.rfft(frame.reshape(-1, 2 * taps).sum(axis=0))) ** 2


def learning(spectrum: Spectrum, taps: int, step: float, order: int, loading: float = 0.0) -> Learning:
    """NLMS is order 1. `loading` is the regularisation δ divided by `taps`."""
    size = 2 * (len(spectrum) - 1)
    correlation = np.fft.irfft(spectrum, size)[:order]
    matrix = correlation[np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    # Row i of the inverse Cholesky factor is fᵢ / σᵢ, reversed.
    predictors = np.linalg.inv(np.linalg.cholesky(matrix + (loading + 1e-12 * matrix[0, 0]) * np.eye(order)))
    gains = np.abs(np.fft.rfft(predictors, size)) ** 2
    # From the highest order down, each filter meets the part of the error that those before it have left.
    total_step, error_fraction, used_directions = np.zeros(len(spectrum)), 1.0, 0.0
    for gain in gains[::-1]:
        total_step += step * error_fraction * gain
        used_directions += 1 - error_fraction**2
        error_fraction *= 1 - step * mean_power(gain * spectrum)
    # The last updates have just removed the weights' error along their input vectors, so it lies in the rest.
    free_taps, margin = taps - used_directions, 1 + error_fraction
    speed_up = 1 / (1 - _SHIFT_CORRECTION * (1 - error_fraction**2))
    return Learning(
        speed_up * margin * total_step * spectrum / free_taps, total_step / margin * taps / free_taps
    )
