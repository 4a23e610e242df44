"""Synthetic sounds with a pitch: plucked notes, held notes, singing, whistling, key tones and beeps."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

from training.signals import RATE, Signal, at_level, chance, colouring, convolve, log_uniform, wander, white

_HIGHEST_HZ = 7800
_KEY_ROWS_HZ, _KEY_COLUMNS_HZ = (697, 770, 852, 941), (1209, 1336, 1477, 1633)


def _partials(pitch_hz: NDArray[np.floating], strengths: np.ndarray) -> Signal:
    phase = (np.cumsum(pitch_hz, dtype=np.float64) / RATE % 1 * 2 * np.pi).astype(np.float32)
    sound = np.zeros(len(phase), np.float32)
    for partial, strength in enumerate(strengths[: max(int(_HIGHEST_HZ / pitch_hz.max()), 1)], 1):
        sound += np.sin(partial * phase) * np.float32(strength)
    return sound


def _faded(note: Signal, fade_s: float) -> Signal:
    time_s = np.arange(len(note), dtype=np.float32) / RATE
    return note * np.minimum(np.minimum(time_s, time_s[::-1]) / np.float32(fade_s), 1)


def plucked(random: Generator, length: int) -> Signal:
    """Notes that overlap and die away, and drum hits."""
    sound, count, falloff = np.zeros(length, np.float32), random.integers(1, 14), random.uniform(0.3, 2)
    for _ in range(random.integers(8, 60)):
        time_s = np.arange(int(RATE * log_uniform(random, 0.1, 2)), dtype=np.float32) / RATE
        pitch_hz = log_uniform(random, 60, 1500) * (1 + random.uniform(0, 0.007) * np.cos(35 * time_s))
        note = _partials(pitch_hz, random.uniform(0.2, 1, count) / np.arange(1, count + 1) ** falloff)
        if chance(random, 0.15):
            note = white(random, len(note)) * np.exp(-time_s * random.uniform(10, 50))
        note = _faded(note * np.exp(-time_s * random.uniform(0, 6)), 0.005)
        target = sound[random.integers(length) :][: len(note)]
        target += note[: len(target)] * random.uniform(0.2, 1)
    return at_level(sound, 0)


def _vowel(random: Generator, source: Signal) -> Signal:
    for low_hz, high_hz in ((280, 900), (900, 2400), (2400, 3300), (3400, 4500)):
        radius, angle = np.exp(-np.pi * random.uniform(70, 200) / RATE), random.uniform(low_hz, high_hz)
        poles = [1, -2 * radius * np.cos(2 * np.pi * angle / RATE), radius**2]
        source = signal.lfilter([sum(poles)], poles, source)
    return np.asarray(source / (source.std() + 1e-9), np.float32)


def melody(random: Generator, length: int, sung: bool) -> Signal:
    """One held note after another: a wind or bowed instrument, or a singer's vowels."""
    count = 30 if sung else int(log_uniform(random, 1, 20))
    strengths = np.arange(1, count + 1) ** -random.uniform(0.6, 2) * random.uniform(0.5, 1, count)
    key_hz, usual_s = log_uniform(random, 90, 450 if sung else 1000), log_uniform(random, 0.25, 2.5)
    vibrato = random.uniform(0.003, 0.04) * (sung or chance(random, 0.4))
    notes: list[Signal] = []
    while sum(map(len, notes)) < length:
        time_s = np.arange(int(RATE * usual_s * random.uniform(0.4, 1.6)), dtype=np.float32) / RATE
        bend = vibrato * np.sin(random.uniform(28, 42) * time_s)
        if sung:
            bend += 0.006 * wander(random, len(time_s), 0.05) + random.normal(0, 0.08) * np.exp(-20 * time_s)
        note = _partials(key_hz * 2 ** (int(random.integers(13)) / 12) * (1 + bend), strengths)
        if sung:
            note = _vowel(random, note + 0.01 * white(random, len(note)))
        note = _faded(note, log_uniform(random, 0.003, 0.3)) * 10 ** (0.1 * wander(random, len(note), 0.5))
        notes.append(np.pad(note, (0, int(RATE * random.uniform(0, 0.5) * chance(random, 0.4)))))
    return at_level(convolve(np.concatenate(notes)[:length], colouring(random, 3)), 0)


def whistle(random: Generator, length: int) -> Signal:
    """Nearly pure notes that start at once, and step or glide to the next."""
    key_hz, usual_s = log_uniform(random, 600, 2000), log_uniform(random, 0.2, 1.5)
    lengths = (RATE * usual_s * random.uniform(0.5, 1.5, int(2 * length / RATE / usual_s) + 2)).astype(int)
    semitones = np.repeat(random.integers(13, size=len(lengths)), lengths)[:length].astype(np.float32)
    semitones = ndimage.uniform_filter1d(semitones, int(log_uniform(random, 1, 2000)))
    semitones += wander(random, length, 0.08) * random.uniform(0, 0.3) * chance(random, 0.6)
    tone = _partials(key_hz * 2 ** (semitones / 12), np.array([1, log_uniform(random, 0.001, 0.1)]))
    sounding = np.repeat(random.random(len(lengths)) < 0.75, lengths)[:length].astype(np.float32)
    sounding[: lengths[0]] = 1
    attack = ndimage.uniform_filter1d(sounding, int(log_uniform(random, 8, 500)))
    return at_level((tone + white(random, length) * log_uniform(random, 0.0003, 0.03)) * attack, 0)


def beeps(random: Generator, length: int) -> Signal:
    """A telephone's keys, or an alarm of one to three tones."""
    sound, start, keys = np.zeros(length, np.float32), 0, chance(random, 0.5)
    on_s, off_s = log_uniform(random, 0.05, 0.6), log_uniform(random, 0.04, 0.6)
    alarm_hz = np.exp(
        random.uniform(np.log(300), np.log(4000), (random.integers(1, 5), random.integers(1, 4)))
    )
    while start < length:
        tones_hz = (
            [random.choice(x) for x in (_KEY_ROWS_HZ, _KEY_COLUMNS_HZ)] if keys else random.choice(alarm_hz)
        )
        target = sound[start : start + int(RATE * on_s * random.uniform(0.8, 1.2))]
        target += np.sin(2 * np.pi * np.outer(tones_hz, np.arange(len(target)) / RATE)).sum(axis=0)
        start += len(target) + int(RATE * off_s * random.uniform(0.8, 1.2))
    if chance(random, 0.5):
        sound *= ndimage.uniform_filter1d((sound != 0).astype(np.float32), 80) ** 4
    return at_level(sound, 0)
