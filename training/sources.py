"""What there is to hear: recorded speech, music and noise, varied widely, and synthetic noise."""

import numpy as np
import soxr
from numpy.random import Generator

from training import instruments
from training.corpus import Corpus, speech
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
    log_uniform,
    switch,
    wander,
    white,
)


def _excerpt(random: Generator, recordings: list[Signal], length: int, speed: float) -> Signal:
    """Another speed is another sound. A longer recording is drawn somewhat more often."""
    odds = np.sqrt([min(len(x), 100 * RATE) for x in recordings])
    recording = recordings[random.choice(len(recordings), p=odds / odds.sum())]
    start, needed = random.integers(len(recording)), int(length * speed) + 100
    looped = np.resize(
        np.concatenate([recording[start : start + needed], recording[:start][:needed]]), needed
    )
    return np.asarray(soxr.resample(looped, RATE * speed, RATE)[:length])


def talker(random: Generator, corpus: Corpus, length: int) -> Signal:
    """Continuous speech at unit level."""
    if chance(random, 0.6):
        # Another speed is another voice.
        speed = log_uniform(random, 0.85, 1.18)
        voice = soxr.resample(speech(random, corpus, int(length * speed) + 100), RATE * speed, RATE)[:length]
    else:
        voice = speech(random, corpus, length)
    voice = convolve(voice, colouring(random, random.uniform(0, 5), random.normal(0, 1.5)))
    return at_level(voice * 10 ** (wander(random, length, 1.5) * random.uniform(0, 0.15)), 0)


def music(random: Generator, corpus: Corpus, length: int) -> Signal:
    if corpus.music and chance(random, 0.75):
        sound = _excerpt(random, corpus.music, length, log_uniform(random, 0.7, 1.4))
    else:
        sound = instruments.plucked(random, length)
    return at_level(convolve(sound, colouring(random, 4)), 0)


def singer(random: Generator, corpus: Corpus, length: int) -> Signal:
    return instruments.melody(random, length, sung=True)


def instrument(random: Generator, corpus: Corpus, length: int) -> Signal:
    """What a user plays, whistles or keys in, at unit level."""
    kind = random.choice(("keys", "held notes", "whistle", "music"))
    if kind == "whistle":
        return instruments.whistle(random, length)
    if kind == "keys":
        return instruments.beeps(random, length)
    if kind == "music":
        return music(random, corpus, length)
    return instruments.melody(random, length, sung=False)


def recorded_noise(random: Generator, corpus: Corpus, length: int) -> Signal:
    noise = _excerpt(random, corpus.noise, length, log_uniform(random, 0.7, 1.4))
    if chance(random, 0.3):
        other = _excerpt(random, corpus.noise, length, log_uniform(random, 0.5, 1.5))
        noise = noise + other[:: random.choice([-1, 1])] * amplitude(random.uniform(-15, 0))
    return at_level(convolve(noise, colouring(random, random.uniform(0, 6), random.normal(-0.5, 1.5))), 0)


def outbursts(random: Generator, corpus: Corpus, length: int) -> Signal:
    """A recorded noise that starts and stops, as a dog or a shower of rain does, at unit level."""
    bursts = switch(random, length, log_uniform(random, 0.7, 10), 2, random.uniform(0, 0.4 * length / RATE))
    # Cries, barks and crowing are few among the recordings, and the likeliest to pass for a voice.
    if corpus.pitched_noise and chance(random, 0.5):
        corpus = corpus._replace(noise=list(corpus.pitched_noise))
    return recorded_noise(random, corpus, length) * bursts


def _patter(random: Generator, length: int) -> Signal:
    """Many small impacts, as of rain, frying or a crackling line."""
    hits = np.zeros(length, np.float32)
    count = int(log_uniform(random, 20, 2000) * length / RATE) + 1
    hits[random.integers(length, size=count)] = random.laplace(size=count)
    return at_level(convolve(hits, colouring(random, 9, random.uniform(-3, 4))), 0)


def steady_noise(random: Generator, length: int) -> Signal:
    """Hiss, rain, fans, traffic, rumble and hum, at unit level."""
    noise = white(random, length)
    if chance(random, 0.9):
        noise = at_level(convolve(noise, colouring(random, random.uniform(0, 10), random.uniform(-7, 1))), 0)
    if chance(random, 0.15):
        noise += _patter(random, length) * amplitude(random.uniform(-10, 10))
    if chance(random, 0.3):
        noise *= 10 ** (wander(random, length, log_uniform(random, 0.1, 3)) * random.uniform(0, 0.2))
    if chance(random, 0.25):
        rumble = butterworth(white(random, length), 4, random.uniform(40, 250), "lowpass")
        rumble *= 10 ** (wander(random, length, log_uniform(random, 0.1, 1)) * random.uniform(0, 0.4))
        noise += at_level(rumble, random.uniform(0, 25))
    if chance(random, 0.25):
        period = white(random, int(RATE / random.choice([50, 60, 100, 120, log_uniform(random, 40, 3000)])))
        hum = convolve(np.resize(period, length), colouring(random, 8, -6))
        noise += at_level(hum, random.uniform(-15, 10))
    return at_level(noise, 0)


def knocks(random: Generator, length: int) -> Signal:
    """Keys, clicks, thumps and rustling, at unit level."""
    if chance(random, 0.3):
        bursts = switch(random, length, 0.4, 3, random.uniform(0, 5)) * np.exp(wander(random, length, 0.03))
        return at_level(
            convolve(white(random, length) * bursts, colouring(random, 6, random.uniform(-8, 1))), 0
        )
    sound = np.zeros(length, np.float32)
    for _ in range(2):
        hits = np.zeros(length, np.float32)
        count = int(log_uniform(random, 1, 40))
        hits[random.integers(length, size=count)] = np.exp(random.normal(0, 0.7, count))
        ring = white(random, 3200) * np.exp(-np.arange(3200) / (RATE * log_uniform(random, 0.002, 0.04)))
        ring = convolve(ring.astype(np.float32), colouring(random, 8, random.uniform(-9, 1)))
        sound += convolve(hits, ring / np.linalg.norm(ring))
    return at_level(sound, 0)


def song(random: Generator, corpus: Corpus, length: int) -> Signal:
    """Music, mostly with a singer or a talker over it, at unit level."""
    sound = music(random, corpus, length)
    if chance(random, 0.6):
        voice = (singer if chance(random, 0.5) else talker)(random, corpus, length)
        sound = sound * amplitude(random.uniform(-12, 3)) + voice
    return at_level(sound, 0)


def far_end(random: Generator, corpus: Corpus, turns: Signal) -> Signal:
    """What is sent to the loudspeaker, at unit level. Between its `turns` only the line's noise is left."""
    length = len(turns)
    if chance(random, 0.13):
        sound = song(random, corpus, length)
    elif chance(random, 0.04):
        sound = (singer if chance(random, 0.2) else instrument)(random, corpus, length)
    else:
        sound = talker(random, corpus, length)
    sound *= turns
    if chance(random, 0.6):
        noise = steady_noise(random, length) + knocks(random, length) * chance(random, 0.3) * 3
        sound += noise * (active_rms(sound) * amplitude(random.uniform(-70, -15)))
    if chance(random, 0.12):
        sound = butterworth(sound, 8, random.uniform(3400, 7000), "lowpass")
    return at_level(sound, 0)
