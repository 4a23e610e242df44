"""The best that subband filters can do in a given filter bank, by Ono, Nishikawa and Kiya's equivalent model.

Moving a band's filter F ahead of the echo path C gives the path and the band's adaptive filter H one input,
and Wiener theory then applies. With decimation D, the band's error is the input through

    E(ω) = F(ω) (C(ω) − H(Dω))

and then decimated. The paper's sums over polyphase components are products on a DFT grid here, which is
exact because the grid is longer than any of the responses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_BANDS_AT_ONCE = 16


class Optimum(NamedTuple):
    filters: NDArray[np.complex128]
    """A row for each band, with zeros past that band's taps."""
    echo_powers: NDArray[np.float64]
    least_errors: NDArray[np.float64]
    output_errors: NDArray[np.float64]
    """The error's power after synthesis, for each of the D phases of the output."""
    output_spectrum: NDArray[np.float64]
    """Their mean, split by the input frequency that causes it, in the order of `np.fft.fftfreq`."""


def optimum(
    analysis: np.ndarray,
    synthesis: np.ndarray,
    decimation: int,
    taps: Sequence[int],
    path: np.ndarray,
    spectrum: np.ndarray,
) -> Optimum:
    """`analysis` and `synthesis` have a row of taps for each band; the output is the real part of the sum.

    `spectrum` is the input's power at even steps from 0 to Nyquist; its mean is the mean square.
    """
    span = max(len(path), max(taps) * decimation) + analysis.shape[1] + synthesis.shape[1] + 2 * len(spectrum)
    decimated_size = 16 * (span // (16 * decimation) + 1)
    size = decimated_size * decimation
    density = np.interp(np.abs(np.fft.fftfreq(size)), np.linspace(0, 0.5, len(spectrum)), spectrum)
    # Index [l, k] is frequency k + l · decimated_size: a column holds the D frequencies that alias together.
    density, echo = (
        density.reshape(decimation, decimated_size),
        np.fft.fft(path, size).reshape(decimation, decimated_size),
    )
    phases = np.pad(synthesis, ((0, 0), (0, -synthesis.shape[1] % decimation)))
    phases = phases.reshape(len(taps), -1, decimation)

    filters = np.zeros((len(taps), max(taps)), complex)
    echo_powers, least_errors = np.zeros((2, len(taps)))
    output_responses = np.zeros((decimated_size, decimation, decimation), complex)
    for first in range(0, len(taps), _BANDS_AT_ONCE):
        errors = np.fft.fft(analysis[first : first + _BANDS_AT_ONCE], size).reshape(
            -1, decimation, decimated_size
        )
        for band, error in enumerate(errors, first):
            band_density, count = np.abs(error) ** 2 * density, taps[band]
            # h = R⁻¹ r, from the band's correlations at multiples of D.
            autocorrelation, cross_correlation = np.fft.ifft(
                [band_density.mean(axis=0), (band_density * echo).mean(axis=0)]
            )
            matrix = autocorrelation[np.subtract.outer(np.arange(count), np.arange(count))]
            filters[band, :count] = np.linalg.lstsq(matrix, cross_correlation[:count], rcond=None)[0]
            misalignment = echo - np.fft.fft(filters[band], decimated_size)
            echo_powers[band] = np.mean(band_density * np.abs(echo) ** 2)
            least_errors[band] = np.mean(band_density * np.abs(misalignment) ** 2)
            error *= misalignment
        # Output phase p is the input through Σ Gₚ(Dω) E(ω), so the bands' errors do not simply add.
        gains = np.fft.fft(phases[first : first + _BANDS_AT_ONCE], decimated_size, axis=1)
        output_responses += gains.transpose(1, 2, 0) @ np.ascontiguousarray(errors.transpose(2, 0, 1))

    responses = output_responses.transpose(1, 2, 0).reshape(decimation, size)
    real_part = (responses + responses[:, -np.arange(size)].conj()) / 2
    error_powers = np.abs(real_part) ** 2 * density.ravel() / size
    return Optimum(filters, echo_powers, least_errors, error_powers.sum(axis=1), error_powers.mean(axis=0))
