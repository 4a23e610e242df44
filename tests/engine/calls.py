"""Small synthetic calls with a known echo path and a known voice, and what is measured on them."""

from functools import cache

import numpy as np
import soxr
from scipy import signal

from echocanceller import EchoCanceller, load_config
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE = 16000
FILTERS = {
    "subband": {},
    "subband-nlms": {"filter.subband.rule": "nlms"},
    "fast-hinf": {"filter.algorithm": "fast-hinf"},
    "nlms": {"filter.algorithm": "nlms"},
    "affine-projection": {"filter.algorithm": "affine-projection"},
}
FILTER_ALONE = {"suppressor.enabled": False}


@cache
def _recording(voice, rate):
    return load_speech(voice, rate)


def speech(voice, seconds, rate=RATE, from_s=0):
    return np.resize(np.roll(_recording(voice, rate), -int(from_s * rate)), int(seconds * rate))


def noise(length, dbfs=-75, seed=0):
    return np.random.default_rng(seed).standard_normal(length, np.float32) * np.float32(10 ** (dbfs / 20))


def echo(played, seed=0, rate=RATE, **room):
    """With the faint noise that every microphone has."""
    return convolve(played, room_response(rate, seed, **room)) + noise(len(played), seed=seed + 100)


def drifted(x, ppm):
    return np.resize(soxr.resample(x, RATE, RATE * (1 + ppm * 1e-6), "VHQ"), len(x))


def scrambled(x, seed=0):
    """With random phases in each 20 ms, so that no filter can model it."""
    spectra = np.fft.rfft(x.reshape(-1, 320))
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(spectra.shape))
    return np.fft.irfft(spectra * phases).astype(np.float32).ravel()


def span(x, from_s, to_s=None, rate=RATE):
    return x[int(from_s * rate) : to_s and int(to_s * rate)]


def only(x, from_s, to_s):
    kept = np.zeros_like(x)
    span(kept, from_s, to_s)[:] = span(x, from_s, to_s)
    return kept


def join(before, after, at_s):
    return np.concatenate([span(before, 0, at_s), span(after, at_s)])


def ratio_db(x, y, from_s=0, to_s=None, rate=RATE):
    energies = [np.sum(np.square(span(v, from_s, to_s, rate), dtype=np.float64)) + 1e-20 for v in (x, y)]
    return 10 * np.log10(energies[0] / energies[1])


def voice_db(voice, out, from_s=0, to_s=None, rate=RATE):
    """The voice against its distortion, in the magnitudes of a spectrogram above 150 Hz."""
    both = np.stack([span(x, from_s, to_s, rate) for x in (voice, out)])
    hertz, _, spectra = signal.stft(both, rate, nperseg=rate // 32)
    clean, heard = np.abs(spectra[:, hertz > 150])
    return ratio_db(clean, clean - heard)


def clean(mic, reference, *settings, rate=RATE):
    return cancel_as_given(
        mic, reference, rate, load_config(None, {k: v for part in settings for k, v in part.items()})
    )


def watch(mic, reference, config=None):
    """The stats after every 10 ms."""
    canceller, history = EchoCanceller(RATE, config), []
    for start in range(0, len(mic), RATE // 100):
        canceller.process(mic[start : start + RATE // 100], reference[start : start + RATE // 100])
        history.append(canceller.stats)
    return history
