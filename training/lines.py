"""What a network or a telephone line does to a sound."""

import io

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from training.signals import RATE, Signal, butterworth, chance, log_uniform

TELEPHONE_RATE = 8000
# As libsndfile names them: G.711 in both laws, 32 kbit/s ADPCM and GSM full rate. None delays the sound.
CODECS = ("ULAW", "ALAW", "G721_32", "GSM610")


def with_jumps(random: Generator, x: Signal) -> Signal:
    """Through a player that now and then runs dry, which delays the rest, or leaves packets out."""
    period_s, packet = log_uniform(random, 1.5, 8), int(random.choice([0.01, 0.02]) * RATE)
    dry_chance, late = float(random.choice([0.5, 1.0])), 0
    position = int(random.uniform(1.5, 6) * RATE)
    while position < len(x):
        size = packet * int(log_uniform(random, 1, 9))
        # It cannot play a packet before that has been sent.
        if chance(random, dry_chance) or size > late:
            x, late = np.insert(x, position, np.zeros(size))[: len(x)], late + size
        else:
            x, late = (
                np.pad(np.delete(x, np.s_[position : position + size]), (0, size))[: len(x)],
                late - size,
            )
        position += int(period_s * random.uniform(0.3, 1.7) * RATE)
    return x


def narrowband(x: Signal) -> Signal:
    return np.asarray(soxr.resample(x, RATE, TELEPHONE_RATE))


def in_telephone_band(x: Signal) -> Signal:
    return butterworth(butterworth(x, 2, 250, "highpass"), 6, 3500, "lowpass")


def coded(x: Signal, codec: str) -> Signal:
    """Encoded at the telephone's rate and decoded again, at `RATE`."""
    file = io.BytesIO()
    soundfile.write(file, np.clip(narrowband(x), -0.99, 0.99), TELEPHONE_RATE, codec, format="WAV")
    file.seek(0)
    return np.asarray(soxr.resample(soundfile.read(file, dtype="float32")[0], TELEPHONE_RATE, RATE)[: len(x)])
