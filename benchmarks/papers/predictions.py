"""What `predict` says, beside what the canceller then does."""

import numpy as np

from echocanceller import load_config
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from echocanceller.theory.prediction import create_scene, predict_filter, ratio_db

RATE, NOISE_DBFS = 16000, -70


def predicted_and_measured(preset, settings, *, white=False, rt60_s=0.25, seconds=20):
    """The prediction, then the canceller's ERLE in each second, and over the last 40% of the time."""
    random = np.random.default_rng(0)
    reference = random.normal(0, 0.05, seconds * RATE) if white else load_speech("far", RATE, seconds)
    response = room_response(RATE, rt60_s=rt60_s)
    mic = convolve(reference, response) + random.normal(0, 10 ** (NOISE_DBFS / 20), len(reference))
    known = {"suppressor.enabled": False, "delay.fixed_ms": 40, "delay.correct_drift": False}
    config = load_config(preset, {**known, **settings})
    powers = np.reshape([mic, cancel_as_given(mic, reference, RATE, config)], (2, seconds, RATE)).var(axis=2)
    predicted = predict_filter(create_scene(reference, response, RATE, config, NOISE_DBFS), config)[0]
    return (
        predicted,
        [ratio_db(*pair) for pair in powers.T],
        ratio_db(*powers[:, seconds * 3 // 5 :].sum(axis=1)),
    )
