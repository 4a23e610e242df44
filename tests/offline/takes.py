"""Builds recordings as people make them, with a known skip, rate or voice."""

from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfilt

from echocanceller import load_config
from echocanceller.offline.alignment import align
from echocanceller.offline.pairs import Pair
from echocanceller.offline.tracks.source import ArrayTrack
from echocanceller.simulation.speech import load_speech

RATE = 16000

FAR, NEAR = (load_speech(voice, RATE, 16) for voice in ("far", "near"))


def aligned(mic, reference):
    tracks = (
        ArrayTrack(Path(name), samples=samples.reshape(len(samples), -1), sample_rate=RATE)
        for name, samples in (("mic", mic), ("reference", reference))
    )
    return align(Pair("test", *tracks), load_config())


def within(spans, length):
    time_s = np.arange(length) / RATE
    return np.any([(start <= time_s) & (time_s < start + length_s) for start, length_s in spans], axis=0)


def without(sound, *spans):
    return sound[~within(spans, len(sound))]


def muted(sound, *spans):
    return sound * ~within(spans, len(sound))


def later(sound, delay_s):
    return np.r_[np.zeros(round(delay_s * RATE), np.float32), sound]


def noise(length=None, level=1e-4, seed=1):
    return np.random.default_rng(seed).normal(0, level, length or len(FAR)).astype(np.float32)


def melody(seconds):
    """Plucked notes on a beat, from a scale of five, so that every note comes back."""
    random, time_s = np.random.default_rng(2), np.arange(RATE // 4) / RATE
    pitches_hz = 220 * 2 ** (random.choice([0, 3, 5, 7, 10], 4 * seconds) / 12)
    notes = [sum(np.sin(2 * np.pi * k * hz * time_s) / k for k in range(1, 9)) for hz in pitches_hz]
    return np.concatenate([0.05 * note * np.exp(-8 * time_s) for note in notes]).astype(np.float32)


def telephone(sound):
    return sosfilt(butter(4, [300, 3400], "band", fs=RATE, output="sos"), sound)
