"""The line canceller as a stage: how far it takes tones down, and what it does to a voice."""

import numpy as np
from pystoi import stoi

from echocanceller import load_config
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

ENABLED = {"line_canceller.enabled": True}
SECONDS = 10
VOICES = {"man's voice": "near", "woman's voice": "far"}


def tone(frequency_hz, dbfs, rate, seconds):
    """`frequency_hz` is a number or a function of time. The result's real part is the sound."""
    time_s = np.arange(int(seconds * rate)) / rate
    hertz = frequency_hz(time_s) if callable(frequency_hz) else np.full(len(time_s), frequency_hz)
    return np.sqrt(2) * 10 ** (dbfs / 20) * np.exp(2j * np.pi * np.cumsum(hertz) / rate + 1j * hertz[0])


def hum(mains_hz, wander_hz=0.0):
    return [
        (lambda t, k=k: k * (mains_hz + wander_hz * np.sin(2 * np.pi * t / 10)), -32 - 2 * k)
        for k in range(1, 9)
    ]


CASES = {
    "50 Hz hum, 8 harmonics": hum(50),
    "60 Hz hum, wandering 0.05 Hz": hum(60, 0.05),
    "whine at 3150 and 7020 Hz": [(3150.4, -45), (7020, -50)],
    "whistle at 1 kHz": [(1000, -25)],
    "whistle gliding 5 Hz a second": [(lambda t: 2200 + 5 * t, -25)],
    "whistle wavering 3 Hz": [(lambda t: 1800 + 3 * np.sin(np.pi * t), -25)],
}


def attenuations_db(tones, before, after, rate, from_s=3.0, to_s=None):
    """For each tone, how much less of it `after` holds than `before`, measured a second at a time."""
    span = slice(int(from_s * rate), None if to_s is None else int(to_s * rate))

    def power(signal, carrier):
        seconds = (signal[span] * carrier[span].conj()).reshape(-1, rate)
        return np.sum(np.abs(seconds @ np.hanning(rate)) ** 2)

    return np.array([10 * np.log10(power(before, carrier) / power(after, carrier)) for carrier in tones])


def through_canceller(case, company, rate=16000, settings=None, seconds=SECONDS):
    """The tones, their sum, and what the canceller leaves of it.

    `company` is "alone", "echo" or one of `VOICES`. A voice has sound of its own at a tone's frequency, so
    the canceller runs twice, with the tones' sign turned, and half the difference is what is left of them.
    """
    tones = [tone(frequency, dbfs, rate, seconds) for frequency, dbfs in case]
    sound, reference = sum(tones).real, np.zeros(seconds * rate)
    rest = np.random.default_rng(0).normal(0, 10 ** (-70 / 20), len(sound))
    if company in VOICES:
        rest += load_speech(VOICES[company], rate, seconds)
    elif company == "echo":
        reference = load_speech("far", rate, seconds)
        rest += convolve(reference, room_response(rate))
    config = load_config(None, {**ENABLED, **(settings or {})})
    plus, minus = (cancel_as_given(rest + sign * sound, reference, rate, config) for sign in (1, -1))
    return tones, sound, (plus - minus) / 2


def stoi_under(case, speech, rate=16000):
    """A voice's STOI under these tones from the fourth second on, with the stage off and on."""
    mic = speech + sum(tone(*each, rate, len(speech) / rate) for each in case).real
    outputs = (
        cancel_as_given(mic, np.zeros_like(mic), rate, load_config(None, each)) for each in ({}, ENABLED)
    )
    return tuple(stoi(speech[3 * rate :], output[3 * rate :], rate) for output in outputs)


def stoi_change(speech, rate=16000):
    """What turning the stage on costs a voice that has no tones added."""
    off, on = (
        cancel_as_given(speech, np.zeros_like(speech), rate, load_config(None, each))
        for each in ({}, ENABLED)
    )
    return stoi(speech, off, rate) - stoi(speech, on, rate)
