"""The filter bank's prototype as a peak-constrained least-squares low-pass filter."""

import numpy as np
from numpy.typing import NDArray

from echocanceller.design.checks import whole_numbers
from echocanceller.design.fir import peak_constrained_fir
from echocanceller.errors import InputError

_POINTS_PER_BIN = 8
_GAIN_TOLERANCE = 1e-4


def bank_prototype(length: int, stopband_bins: float, peak_db: float) -> NDArray[np.float64]:
    """The window of unit sum that leaks least from `stopband_bins` up, and stays there under `peak_db`."""
    (length,) = whole_numbers("length", length)
    if not 0 < stopband_bins < length / 2:
        raise InputError(f"stopband_bins is {stopband_bins}, but must lie between 0 and {length / 2}")
    bins = np.r_[0, np.arange(stopband_bins, length / 2, 1 / _POINTS_PER_BIN)]
    bounds = np.where(bins == 0, _GAIN_TOLERANCE, 10 ** (peak_db / 20))
    taps = peak_constrained_fir(length, 2 * np.pi * bins / length, bins == 0, bounds, linear_phase=True).real
    return taps / taps.sum()
