"""Gives a stored example another microphone and another reference, which costs far less than a new call.

Most features are ratios that neither changes. Without this the network learns the calls by their spectra.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression import features
from training.examples import STEPS_PER_UNIT, Examples

_COLOURING_DB, _LEVEL_DB = 4.0, 5.0
_LIMIT_STEPS = round(features.LIMIT * STEPS_PER_UNIT)


def _colouring_db(random: Generator) -> NDArray[np.float64]:
    corners_db = random.normal(0, _COLOURING_DB, random.integers(3, 13))
    return np.interp(np.linspace(0, len(corners_db) - 1, BANDS), np.arange(len(corners_db)), corners_db)


def _raise(levels: NDArray[np.int8], by_db: float | NDArray[np.float64]) -> None:
    """A level at the limit, as of digital silence, stays there."""
    raised = levels + np.rint(by_db * STEPS_PER_UNIT / features.UNIT_DB).astype(np.int16)
    np.copyto(levels, raised.clip(-_LIMIT_STEPS, _LIMIT_STEPS), "unsafe", np.abs(levels) < _LIMIT_STEPS)


def recolour(random: Generator, example: Examples) -> NDArray[np.float32]:
    """Change the features in place. Returns the factor for each band's `geometry`."""
    mic_db, reference_db = _colouring_db(random), _colouring_db(random)
    mic_level_db, reference_level_db = random.normal(0, _LEVEL_DB, 2)
    _raise(example["per_band"][:, :, features.MIC_LEVEL], mic_db + mic_level_db)
    _raise(example["per_frame"][:, features.MIC_PEAK], mic_level_db)
    for row in features.REFERENCE_LEVELS:
        _raise(example["per_band"][:, :, row], reference_db)
    _raise(example["per_frame"][:, features.REFERENCE_PEAK], reference_level_db)
    return (10 ** (mic_db / 20)).astype(np.float32)
