"""The way from the loudspeaker to the microphone: rooms that change, and delays that will not keep still."""

import numpy as np
import soxr
from numpy.random import Generator

from echocanceller.simulation.rooms import room_response
from training.corpus import Corpus
from training.signals import (
    RATE,
    Signal,
    amplitude,
    at_level,
    chance,
    colouring,
    convolve,
    log_uniform,
    per_sample,
    switch,
    wander,
)


def room(random: Generator, rt60_s: float, direct_db: float, delay_ms: float = 1) -> Signal:
    seed = int(random.integers(1 << 31))
    return room_response(
        RATE, seed, rt60_s=rt60_s, delay_ms=delay_ms, gain_db=0, direct_to_reverberant_db=direct_db
    )


def _measured_room(random: Generator, corpus: Corpus, most_damping_db_per_s: float) -> Signal:
    """Made larger or smaller, and drier."""
    response = corpus.rooms[random.integers(len(corpus.rooms))]
    response = soxr.resample(response, RATE * log_uniform(random, 0.8, 1.25), RATE)
    damping_db = random.uniform(0, 1) ** 2 * most_damping_db_per_s * np.arange(len(response)) / RATE
    response = response * 10 ** (-damping_db / 20)
    return np.asarray(response / np.linalg.norm(response), np.float32)


def through_room(random: Generator, corpus: Corpus, played: Signal, rings: bool) -> Signal:
    """In a room that `rings`, much of the echo lies beyond the filter's tail."""
    length, rt60_s, direct_db = len(played), log_uniform(random, 0.12, 1.1), random.uniform(-6, 18)
    if rings:
        rt60_s, direct_db = log_uniform(random, 0.5, 1.8), random.uniform(-12, 9)
    played = convolve(played, colouring(random, random.uniform(1, 7)))
    if corpus.rooms and chance(random, 0.6 if rings else 0.3):
        echo = convolve(played, _measured_room(random, corpus, 5 if rings else 60))
        if chance(random, 0.4):
            # Most rooms were measured from afar, and a device's own loudspeaker is close.
            echo += convolve(played, room(random, 0.12, 12)) * amplitude(random.uniform(-6, 12))
    else:
        echo = convolve(played, room(random, rt60_s, direct_db))
    if chance(random, 0.15 if rings else 0.4):
        # People move all the time, a little or a lot.
        depth, period_s = amplitude(random.uniform(-32, -3)), log_uniform(random, 0.15, 2)
        moving = switch(random, length, 30 if chance(random, 0.5) else 2, 3, 0) * depth
        for _ in range(2):
            reflection = convolve(played, room(random, rt60_s, 0, random.uniform(1, 6)))
            echo += reflection * wander(random, length, period_s) * moving
    if chance(random, 0.08):
        # A far wall or a second loudspeaker, often from mid-call, which the filter is slow to learn.
        late = convolve(played, room(random, rt60_s, random.uniform(0, 18), log_uniform(random, 50, 250)))
        late *= echo.std() / (late.std() + 1e-9) * amplitude(random.uniform(-10, 0))
        start = int(random.uniform(0.1, 0.6) * length) * chance(random, 0.75)
        echo[start:] += late[start:]
    if chance(random, 0.18):
        # The laptop is moved, or its volume turned.
        other = convolve(played, room(random, rt60_s, direct_db, random.uniform(1, 4)))
        other = (other if chance(random, 0.6) else echo) * amplitude(random.uniform(-12, 14))
        position = np.arange(length, dtype=np.float32) - random.uniform(0.15, 0.9) * length
        echo += (other - echo) * np.clip(position / (RATE * log_uniform(random, 0.001, 1)), 0, 1)
    return echo


def delayed(random: Generator, echo: Signal) -> Signal:
    length = len(echo)
    delay_s = log_uniform(random, 0.004, 0.25) if chance(random, 0.75) else random.uniform(0, 0.99)
    if chance(random, 0.3):
        drifted = soxr.resample(echo, RATE, RATE * (1 + np.clip(random.normal(0, 1.7e-4), -5e-4, 5e-4)))
        echo = np.pad(drifted, (0, 200))[:length]
    delay = np.full(length, delay_s * RATE, np.float32)
    if chance(random, 0.12):
        for _ in range(random.integers(1, 4)):
            delay[random.integers(length) :] += random.choice([-1, 1]) * log_uniform(random, 3, 2400)
    if chance(random, 0.05):
        delay += wander(random, length, log_uniform(random, 0.3, 3)) * log_uniform(random, 1, 60)
    if chance(random, 0.08):
        # A jitter buffer or a time stretcher leaves no steady phase at all.
        block = int(log_uniform(random, 400, 8000))
        jitter = random.uniform(-1, 1, length // block + 1) * log_uniform(random, 8, 320)
        delay += np.repeat(jitter, block)[:length]
    source = np.arange(length) - np.maximum(np.rint(delay), 0).astype(int)
    if delay_s < 0.03 and chance(random, 0.06):
        # The reference reaches the canceller later than its echo does.
        source += int(random.uniform(0.01, 0.04) * RATE)
    return np.where((source >= 0) & (source < length), echo[np.clip(source, 0, length - 1)], np.float32(0))


def from_mouth(random: Generator, corpus: Corpus, voice: Signal) -> Signal:
    """The near talker, in the room and turning their head."""
    if corpus.rooms and chance(random, 0.12):
        voice = convolve(voice, _measured_room(random, corpus, 200))
    elif chance(random, 0.45):
        voice = convolve(voice, room(random, log_uniform(random, 0.12, 0.7), random.uniform(0, 18)))
    return at_level(voice * per_sample(10 ** random.normal(0, 0.08, 6), len(voice)), 0)
