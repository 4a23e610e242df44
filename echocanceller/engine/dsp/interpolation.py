"""The Kaiser-windowed sinc, for reading a signal between its samples."""

import numpy as np
from numpy.typing import NDArray


def kaiser_sinc_table(half_width: int, phases: int, cutoff: float, beta: float) -> NDArray[np.float64]:
    """A row of 2 × `half_width` weights for each fraction of a sample from 0 to 1, in `phases` steps.

    `cutoff` is a share of the Nyquist frequency.
    """
    offsets = np.arange(1 - half_width, half_width + 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(beta * np.sqrt(np.maximum(1 - (offsets / half_width) ** 2, 0))) / np.i0(beta)
    return cutoff * np.sinc(cutoff * offsets) * window
