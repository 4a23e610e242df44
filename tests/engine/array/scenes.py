"""A laptop with two microphones, and what it hears."""

from functools import cache

import numpy as np

from echocanceller import EchoCanceller
from echocanceller.simulation.arrays import array_response, heard_by_each, line
from tests.engine.calls import RATE, noise, only, speech

LID = line(0.07)
SECONDS = 10


def from_azimuth(sound, degrees, seed, **room):
    return heard_by_each(sound, array_response(RATE, LID, degrees, seed, **room))


def hiss(dbfs, seconds=SECONDS):
    """Each capsule's own."""
    return noise(2 * seconds * RATE, dbfs, 7).reshape(-1, 2)


def talker(degrees, from_s, to_s, seed=2):
    return from_azimuth(only(speech("near", SECONDS), from_s, to_s), degrees, seed, gain_db=-6)


def fan(degrees=-70, dbfs=-38):
    return from_azimuth(noise(SECONDS * RATE, dbfs, 3), degrees, 3, direct_to_reverberant_db=14)


@cache
def call():
    """The microphones, the reference, and the voice from 4 s on. The loudspeaker distorts."""
    far, voice = speech("far", SECONDS), talker(20, 4, SECONDS)
    echo = from_azimuth(np.tanh(8 * far) / 8, -60, 1, delay_ms=40, gain_db=4, direct_to_reverberant_db=14)
    return echo + voice + hiss(-72), far, voice


def run(mics, reference=None, config=None):
    """The output, lined up with the input, and each channel's use at the end."""
    canceller = EchoCanceller(RATE, config)
    out = canceller.process(mics, np.zeros(len(mics), np.float32) if reference is None else reference)
    return np.roll(out, -canceller.latency_samples), [each.use for each in canceller.stats.microphones]
