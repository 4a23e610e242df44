"""Unscaled FFTs that write into arrays which already exist. The output's length is the transform's."""

import numpy as np
from rocket_fft import c2c, c2r, r2c

from echocanceller.jit.kernel import Floats, Spectrum, kernel

_AXES = np.zeros(1, np.int64)


@kernel
def forward_real(samples: Floats, spectrum: Spectrum) -> None:
    r2c(samples, spectrum[: len(samples) // 2 + 1], _AXES, True, 1.0, 1)


@kernel
def inverse_real(spectrum: Spectrum, samples: Floats) -> None:
    c2r(spectrum[: len(samples) // 2 + 1], samples, _AXES, False, 1.0, 1)


@kernel
def inverse_complex(spectrum: Spectrum, samples: Spectrum) -> None:
    c2c(spectrum, samples, _AXES, False, 1.0, 1)
