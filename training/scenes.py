"""Draws a call at random: who talks, how loudly, on what device, and with which settings of the canceller."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from training import devices, lines, paths, sources
from training.corpus import Corpus
from training.signals import (
    RATE,
    Signal,
    amplitude,
    at_level,
    chance,
    log_uniform,
    per_sample,
    quantised,
    switch,
)

Kind = Literal["conversation", "turns", "interruption", "listening", "song", "telephone", "noise"]
# What the user does. All of it is kept, and only speech and singing are a voice.
Sound = Literal["silence", "instrument", "singing", "speech"]
# Without calls in which the user mostly listens, the network takes a room's reverberation for a voice.
SHARES: dict[Kind, float] = {
    "conversation": 0.18,
    "turns": 0.15,
    "interruption": 0.23,
    "listening": 0.14,
    "song": 0.06,
    "telephone": 0.05,
    "noise": 0.19,
}


class Scene(NamedTuple):
    mic: Signal
    reference: Signal
    voice: Signal
    """The part of `mic` to keep."""
    sample_rate: int
    settings: dict[str, Any]
    sound: Sound
    """What `voice` is."""


def _settings(random: Generator) -> dict[str, Any]:
    settings: dict[str, Any] = {"filter_bank.low_latency": chance(random, 0.15)}
    if chance(random, 0.3):
        settings["filter.tail_ms"] = log_uniform(random, 40, 400)
    if chance(random, 0.02):
        settings["delay.fixed_ms"] = random.uniform(0, 150)
    return settings


def _any_sound(random: Generator, kind: Kind) -> Sound:
    if kind in ("interruption", "turns"):
        return "speech"
    if chance(random, 0.5 if kind == "listening" else 0.13):
        return "silence"
    if chance(random, 0.07 if kind == "noise" else 0.18):
        return "singing" if chance(random, 0.2) else "instrument"
    return "speech"


def _taking_turns(random: Generator, length: int) -> tuple[Signal, Signal]:
    """When the user talks, and when the far end does. Mostly the user begins, so the first echo meets an
    untrained filter just as a voice ends."""
    steps = np.zeros((2, length // 160 + 1))
    talker, start_s = int(chance(random, 0.2)), random.uniform(0, 1)
    while start_s < length / RATE:
        end_s = start_s + log_uniform(random, 1.2, 6)
        steps[talker, int(100 * start_s) : int(100 * end_s)] = 1
        talker, start_s = 1 - talker, end_s + random.uniform(-1.2, 0.8)
    return per_sample(steps[0], length), per_sample(steps[1], length)


def _near_turns(random: Generator, length: int, kind: Kind) -> Signal:
    if kind == "interruption":
        return switch(random, length, 10, 2, random.uniform(1, 6))
    first_s = random.uniform(0, 1) if chance(random, 0.35) else random.uniform(0, 0.5 * length / RATE)
    if kind == "listening":
        return switch(random, length, 2, 4, first_s)
    on_s, off_s = ((30, 1), (4, 3), (1, 3))[random.choice(3, p=(0.45, 0.43, 0.12))]
    return switch(random, length, on_s, off_s, first_s)


def _far_turns(random: Generator, length: int) -> Signal:
    first_s = random.uniform(0, 1.5) if chance(random, 0.8) else random.uniform(0, 6)
    return switch(random, length, 30 if chance(random, 0.55) else 3.5, 1.5, first_s * chance(random, 0.8))


def _near_voice(random: Generator, corpus: Corpus, turns: Signal, sound: Sound) -> Signal:
    source = {"speech": sources.talker, "singing": sources.singer, "instrument": sources.instrument}[sound]
    return paths.from_mouth(random, corpus, source(random, corpus, len(turns)) * turns)


def _echo(random: Generator, corpus: Corpus, played: Signal, rings: bool) -> Signal:
    """At unit level."""
    echo = paths.through_room(random, corpus, devices.loudspeaker(random, played), rings)
    echo = at_level(paths.delayed(random, echo), 0)
    if chance(random, 0.06):
        echo = at_level(devices.resynthesised(random, echo), 0)
    if chance(random, 0.04):
        # The speaker is muted for a while.
        echo *= 1 - switch(random, len(echo), 4, 30, random.uniform(0, 5))
    return echo


def _noise(
    random: Generator, corpus: Corpus, length: int, loud_chance: float, recorded_chance: float
) -> Signal:
    """Against a voice at unit level."""
    under_db = random.uniform(-4, 20) if chance(random, loud_chance) else random.triangular(15, 35, 65)
    noise = sources.steady_noise(random, length)
    if corpus.noise and chance(random, recorded_chance):
        noise = noise * amplitude(random.uniform(-50, -5)) + sources.recorded_noise(random, corpus, length)
    noise *= amplitude(-under_db)
    if chance(random, 0.25):
        noise += sources.knocks(random, length) * amplitude(-random.uniform(3, 30))
    return noise


def _after_hiss(random: Generator, sound: Signal) -> tuple[Signal, Signal]:
    """What is heard and what is played, on a line that hisses for some seconds first. An amplifier's gate
    may keep the hiss out of the room."""
    late = np.pad(sound, (int(random.uniform(1, 6) * RATE), 0))[: len(sound)]
    played = late + sources.steady_noise(random, len(sound)) * amplitude(random.uniform(-50, -20))
    return late if chance(random, 0.5) else played, played


def _playback(random: Generator, corpus: Corpus, turns: Signal, kind: Kind) -> tuple[Signal, Signal]:
    """The reference, and its echo at unit level."""
    heard = played = (
        sources.song(random, corpus, len(turns)) if kind == "song" else sources.far_end(random, corpus, turns)
    )
    if kind == "listening" and chance(random, 0.3):
        heard, played = _after_hiss(random, played)
    level = amplitude(random.triangular(-52, -24, -12))
    if kind == "telephone":
        heard = lines.coded(heard * amplitude(-22), random.choice(lines.CODECS))
    if chance(random, 0.35 if kind == "telephone" else 0.06):
        heard = lines.with_jumps(random, heard)
    rings = chance(random, {"listening": 0.6, "song": 0.5, "turns": 0.4}.get(kind, 0.12))
    return np.clip(played * level, -1, 1), _echo(random, corpus, heard, rings)


def any_kind(random: Generator) -> Kind:
    return list(SHARES)[random.choice(len(SHARES), p=list(SHARES.values()))]


def draw(random: Generator, corpus: Corpus, length: int, kind: Kind) -> Scene:
    plays = kind != "noise"
    reference = echo = voice = np.zeros(length, np.float32)
    voice_dbfs = random.triangular(-52, -29, -14)
    near_turns, far_turns = (
        _taking_turns(random, length)
        if kind == "turns"
        else (_near_turns(random, length, kind), _far_turns(random, length))
    )
    if plays:
        reference, echo = _playback(random, corpus, far_turns, kind)
        if kind == "song":
            echo_dbfs = random.uniform(-32, -12)
            voice_dbfs = echo_dbfs - random.uniform(5, 25)
        elif kind == "interruption":
            echo_dbfs = random.uniform(-36, -12)
            voice_dbfs = echo_dbfs - random.uniform(0, 22)
        else:
            over_voice_db = random.normal(0 if kind == "turns" else 5, 10)
            echo_dbfs = float(np.clip(voice_dbfs + over_voice_db, -62, -9))
        # Otherwise it plays on headphones.
        echo = echo * amplitude(echo_dbfs) * chance(random, 0.95)
    elif chance(random, 0.25):
        reference = sources.steady_noise(random, length) * amplitude(random.uniform(-110, -50))

    sound = _any_sound(random, kind)
    if sound != "silence":
        voice = _near_voice(random, corpus, near_turns, sound) * amplitude(voice_dbfs)
    loud_chance, recorded_chance = (0.42, 0.3) if plays else (0.85, 0.85)
    if kind in ("listening", "turns") or sound in ("singing", "instrument"):
        loud_chance = 0.15
    noise = _noise(random, corpus, length, loud_chance, recorded_chance)
    in_silence_chance, under_user_chance = (0.5, 0.12) if plays else (0.8, 0.25)
    if corpus.noise and chance(random, in_silence_chance if sound == "silence" else under_user_chance):
        # As loud as a voice, so that loudness alone never makes one.
        noise += sources.outbursts(random, corpus, length) * amplitude(random.uniform(-15, 5))
    voice, mic = devices.microphone(random, voice, echo, noise * amplitude(voice_dbfs))

    if chance(random, 0.8):
        reference = quantised(reference)
    if kind == "telephone":
        voice = lines.in_telephone_band(voice)
        mic = lines.coded(lines.in_telephone_band(mic), random.choice(lines.CODECS))
    sounds, rate = [mic, reference, voice], RATE
    if chance(random, 0.6 if kind == "telephone" else 0.02):
        sounds, rate = [lines.narrowband(x) for x in sounds], lines.TELEPHONE_RATE
    mic, reference, voice = sounds
    return Scene(mic, reference, voice, rate, _settings(random), sound)
