"""What small loudspeakers and microphones with processing of their own do to a sound."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from training.signals import (
    RATE,
    Signal,
    active_rms,
    amplitude,
    at_level,
    butterworth,
    chance,
    colouring,
    convolve,
    envelope,
    from_spectra,
    log_uniform,
    per_sample,
    quantised,
    to_spectra,
    wander,
    white,
)


def _compression(random: Generator, x: Signal) -> Signal:
    """The gain of a limiter or of an automatic gain control."""
    level = envelope(x, log_uniform(random, 0.02, 2), log_uniform(random, 0.002, 0.1))
    threshold = active_rms(x) * amplitude(random.uniform(-8, 12))
    return per_sample(np.minimum(threshold / level, 1) ** random.uniform(0.3, 1), len(x))


def _distort(random: Generator, x: Signal) -> Signal:
    drive, bias = log_uniform(random, 0.08, 1.6), random.uniform(0, 0.5) * chance(random, 0.6)
    x = at_level(x, 0) * drive + bias
    shapes = (np.tanh, lambda v: np.clip(v, -1, 1), lambda v: v / (1 + np.abs(v)))
    shape = shapes[random.integers(len(shapes))]
    return np.asarray(shape(x) - shape(np.float32(bias)), np.float32)


def _overswing(random: Generator, x: Signal) -> Signal:
    """The bass drives the cone to its limits, where the motor is weaker for all other frequencies too."""
    swing = at_level(butterworth(x, 2, log_uniform(random, 150, 900), "lowpass"), 0)
    swing = swing * log_uniform(random, 0.1, 0.8) + random.uniform(-0.4, 0.4)
    return np.asarray(x / (1 + swing**2), np.float32)


def loudspeaker(random: Generator, x: Signal) -> Signal:
    if chance(random, 0.3):
        x = convolve(x, colouring(random, 4))
    if chance(random, 0.3):
        x = x * _compression(random, x)
    elif chance(random, 0.15):
        bass = butterworth(x, 2, log_uniform(random, 200, 2000), "lowpass")
        x = bass * _compression(random, bass) + (x - bass) * _compression(random, x - bass)
    if chance(random, 0.45):
        x = _distort(random, x)
    if chance(random, 0.25):
        x = _overswing(random, x)
    x = at_level(x, 0)
    if chance(random, 0.2):
        # The case rattles when the cone swings far.
        swing = at_level(butterworth(x, 2, random.uniform(200, 900), "lowpass"), 0)
        rattle = np.maximum(np.abs(swing) - random.uniform(0, 1.5), 0) * white(random, len(x))
        x = x + at_level(convolve(rattle, colouring(random, 8)), random.uniform(-40, -14))
    return butterworth(x, int(random.integers(1, 5)), log_uniform(random, 80, 800), "highpass")


def resynthesised(random: Generator, x: Signal) -> Signal:
    """Through a codec or an effect that keeps the spectrum's levels but not its phases."""
    spectra = to_spectra(x)
    turns = random.uniform(-0.5, 0.5, spectra.shape) * min(random.uniform(0.4, 1.6), 1)
    return from_spectra(spectra * np.exp(2j * np.pi * turns).astype(np.complex64))


def _suppress(random: Generator, voice: Signal, echo: Signal, noise: Signal) -> tuple[Signal, Signal]:
    """A driver's own noise suppressor, and sometimes its own poor echo suppressor."""
    spectra = [to_spectra(x) for x in (voice, echo, noise)]
    powers = [ndimage.uniform_filter(np.abs(x) ** 2, (2, 3)).clip(0) + np.float32(1e-16) for x in spectra]
    unwanted = powers[2].mean(axis=0) * random.uniform(1, 5)
    if chance(random, 0.5):
        misjudged = ndimage.zoom(random.normal(0, 1.5, (len(powers[1]) // 12 + 1, 7)), (12, 23), order=1)
        unwanted = unwanted + powers[1] * np.exp(misjudged[: len(powers[1])]) * random.uniform(0.2, 2)
    gain = np.maximum(1 - unwanted / sum(powers), amplitude(random.uniform(-40, -10))).astype(np.float32)
    return from_spectra(spectra[0] * gain), from_spectra(sum(spectra) * gain)


def microphone(random: Generator, voice: Signal, echo: Signal, noise: Signal) -> tuple[Signal, Signal]:
    """The voice alone and all the sound, as the same microphone gives them."""
    heard, gain = voice + echo + noise, np.ones_like(voice)
    if chance(random, 0.15):
        voice, heard = _suppress(random, voice, echo, noise)
    if chance(random, 0.15):
        gain *= _compression(random, heard)
    if chance(random, 0.08):
        level = envelope(heard, log_uniform(random, 0.02, 0.3), log_uniform(random, 0.002, 0.03))
        ratio = (level / (active_rms(heard) * amplitude(random.uniform(-25, 0)))) ** 4
        opening = ratio > 1 if chance(random, 0.3) else ratio / (1 + ratio)
        gain *= per_sample(np.maximum(opening, amplitude(random.uniform(-90, -15))), len(heard))
    if chance(random, 0.08):
        gain *= 10 ** (wander(random, len(heard), log_uniform(random, 0.2, 3)) * 0.15)
    if chance(random, 0.05):
        gain[: int(log_uniform(random, 0.05, 5) * RATE)] = 0
    ceiling = 1.0
    if chance(random, 0.1):
        ceiling = min(active_rms(heard * gain) * amplitude(random.uniform(2, 14)), 1)
    gain *= ceiling / np.maximum(np.abs(heard * gain), ceiling)
    voice, heard = voice * gain, heard * gain
    if chance(random, 0.15):
        corner_hz = random.uniform(3400, 7500)
        voice, heard = (butterworth(x, 8, corner_hz, "lowpass") for x in (voice, heard))
    return voice, quantised(heard) if chance(random, 0.8) else heard
