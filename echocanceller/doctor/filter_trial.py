"""Runs each of the four filters on the same simulated call in the measured room."""

from typing import NamedTuple, get_args

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Algorithm
from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.rooms import convolve
from echocanceller.simulation.speech import load_speech

# The filter has this long to learn.
LEARNING_S = 10
# It is then measured for this long with the far end alone, and as long again under a voice.
_MEASURED_S = 4
# The measured response begins just before its strongest arrival, so it is given a usual delay.
_DELAY_S = 0.04
# Without these two stages the output is exactly the near end plus the echo that the filter leaves.
_FILTER_ALONE = {"suppressor.enabled": False, "high_pass.cutoff_hz": 0}


class EchoRemoved(NamedTuple):
    alone_db: float
    under_voice_db: float


def try_filters(response: np.ndarray, rate: int, noise_dbfs: float | None) -> dict[str, EchoRemoved]:
    """By the name of each filter's preset. The voice is as loud as the echo."""
    far = load_speech("far", rate, LEARNING_S + 2 * _MEASURED_S)
    echo = convolve(far, np.pad(response, (round(_DELAY_S * rate), 0)))
    noise_level = 0.0 if noise_dbfs is None else 10 ** (noise_dbfs / 20)
    near = np.random.default_rng(0).normal(0, noise_level, len(far))
    voice = load_speech("near", rate, _MEASURED_S)
    near[-len(voice) :] += voice * np.std(echo) / np.std(voice)
    stretches = (slice(-2 * len(voice), -len(voice)), slice(-len(voice), None))
    results = {}
    for preset in get_args(Algorithm):
        left = cancel_as_given(echo + near, far, rate, load_config(preset, _FILTER_ALONE)) - near
        removed_db = (ratio_db(np.mean(echo[part] ** 2), np.mean(left[part] ** 2)) for part in stretches)
        results[preset] = EchoRemoved(*removed_db)
    return results
