"""The core bins, grouped into 64 bands: single bins where pitch harmonics lie, and wider ones above."""

import numpy as np

from echocanceller.engine.dsp.framing import CORE_BINS
from echocanceller.jit.kernel import Floats, kernel

WIDTHS = np.repeat([1, 2, 3, 5, 8, 13], [16, 16, 12, 8, 8, 4])
BANDS = len(WIDTHS)
_BAND_OF_BIN = np.repeat(np.arange(BANDS, dtype=np.uint8), WIDTHS)
_WEIGHT_OF_BIN = (1 / WIDTHS[_BAND_OF_BIN]).astype(np.float32)


@kernel
def average(per_bin: Floats, per_band: Floats) -> None:
    """Each row's mean in each band."""
    for row in range(len(per_bin)):
        for band in range(BANDS):
            per_band[row, band] = 0
    for i in range(CORE_BINS):
        band, weight = _BAND_OF_BIN[i], _WEIGHT_OF_BIN[i]
        for row in range(len(per_bin)):
            per_band[row, band] += per_bin[row, i] * weight


@kernel
def spread(per_band: Floats, per_bin: Floats) -> None:
    for i in range(CORE_BINS):
        per_bin[i] = per_band[_BAND_OF_BIN[i]]
