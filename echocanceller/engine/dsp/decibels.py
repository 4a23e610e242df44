"""Powers and their ratios in decibels."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

# -120 dBFS: what digital silence reads as.
SILENCE_POWER = 1e-12


def power_db(power: float, floor: float = SILENCE_POWER) -> float:
    return 10 * math.log10(max(floor, power))


def powers_db(powers: ArrayLike, floor: float = SILENCE_POWER) -> NDArray[np.floating]:
    return 10 * np.log10(np.fmax(powers, floor))


def ratio_db(power: float, other: float, floor: float = SILENCE_POWER) -> float:
    """The floor is added to both, so that silence over silence is 0 dB."""
    return 10 * math.log10((power + floor) / (other + floor))
