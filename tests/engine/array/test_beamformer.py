"""The beamformer against its formulas, and what it does to a voice."""

import numpy as np
import pytest
from scipy.signal import welch

from echocanceller import Config, load_config
from echocanceller.engine.array import beamformer
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.state import create_state
from echocanceller.jit.kernel import entry_point
from tests.engine.array.scenes import SECONDS, call, fan, from_azimuth, hiss, run, talker
from tests.engine.calls import FILTER_ALONE, RATE, clean, join, only, ratio_db, span, speech, voice_db


@entry_point
def _frame(beam, frame, used, errors, mask, residual, lead):
    beamformer.combine(beam, frame, used, errors, mask, residual, lead)
    beamformer.learn(beam, frame, used, errors, mask, mask, 1.0)


@pytest.mark.parametrize("used", [[0, 1], [2, 0, 3], list(range(8))])
def test_the_beam_is_that_of_its_formulas(used):
    random, array = np.random.default_rng(0), create_state(RATE, Config(), 1, 8).array
    beam, bins = array.beam, 16

    def normal(*shape):
        return random.standard_normal(shape) + 1j * random.standard_normal(shape)

    directions, count = normal(2, 8, 240), len(used)
    voice, rest = np.zeros((2, bins, count, count), complex)
    for frame in range(0, 400, 2):
        mask = random.random(240).astype(np.float32)
        sources = directions[0] * normal(240) * mask + directions[1] * normal(240) * (1 - mask)
        errors = (0.01 * sources + 0.001 * normal(8, 240)).astype(np.complex64)
        lead = FilterOutput(*[np.pad(errors[used[0]], (0, 16))] * 5)
        e, m = errors[used, :bins].T, mask[:bins, None, None]
        if frame == 398:
            with_prior = voice + 1e-3 * rest
            scaled_voice, scaled_rest = with_prior / with_prior[:, :1, :1], rest / rest[:, :1, :1]
            a = (scaled_rest + 0.2 * m**2 / ((1 - m) ** 2 + 0.01) * scaled_voice) * (1 + 1e-3 * np.eye(count))
            d = scaled_voice[:, :, :1]
            w = np.linalg.solve(a, d)
            w = (w / (d.conj().swapaxes(1, 2) @ w))[..., 0]
        _frame(beam, frame, np.array(used), errors, mask, array.guide.residual, lead)
        kept = np.minimum(beam.powers[1] / beam.powers[0], 1)[:bins, None, None]
        outer = e[:, :, None] * e[:, None].conj()
        voice += 0.015 / 2 * (m * (1 + np.sqrt(kept)) / 2) ** 2 * (outer - voice)
        rest += 0.015 * (1 - m) ** 2 * (outer - rest)
    trust = np.minimum(1.5 * beam.powers[0] / beam.powers[1], 1)[:bins] ** 2
    trust *= np.minimum(3 * beam.powers[2] / beam.powers[3], 1)[:bins]
    expected = e[:, 0] + trust * ((w.conj() * e).sum(axis=1) - e[:, 0])
    assert np.allclose(beam.output[1, :bins], expected, atol=2e-5)
    assert not np.allclose(expected, e[:, 0], atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        FILTER_ALONE | {"suppressor.method": "classical"},
        {"filter.algorithm": "nlms"},
        {"line_canceller.enabled": True},
    ],
)
def test_two_microphones_keep_more_of_a_voice_under_echo_than_one(settings):
    mics, far, voice = call()
    one, two = (voice_db(voice[:, 0], clean(mic, far, settings), 5) for mic in (mics[:, 0], mics))
    assert two > one + 1


def test_a_fan_is_lowered_with_nothing_playing():
    voice = talker(20, 1, SECONDS)
    mics = voice + fan() + hiss(-72)
    assert voice_db(voice[:, 0], run(mics)[0], 3) > voice_db(voice[:, 0], mics[:, 0], 3) + 4


def test_in_a_quiet_room_the_voice_keeps_its_level_and_colour():
    voice = from_azimuth(speech("near", SECONDS), 40, 2, rt60_s=0.6, direct_to_reverberant_db=0)
    out = run(voice + hiss(-72))[0]
    before, after = (welch(x, RATE, nperseg=64)[1][1:-2] for x in (voice[:, 0], out))
    assert np.abs(10 * np.log10(after / before)).max() < 0.5
    assert voice_db(voice[:, 0], out) > 25


def walking():
    words, places = only(speech("near", SECONDS), 1, SECONDS), np.linspace(-80, 80, 9)
    position = np.linspace(0, len(places) - 1, len(words))
    return sum(
        from_azimuth(words * np.maximum(1 - np.abs(position - step), 0), degrees, 2, gain_db=-6)
        for step, degrees in enumerate(places)
    )


@pytest.mark.parametrize(
    ("voice", "starts_s"),
    [
        (lambda: talker(50, 5, SECONDS), [5]),
        (lambda: talker(70, 1, 4) + talker(-70, 4, 7, seed=5) + talker(70, 7, SECONDS), [1, 4, 7]),
        (walking, range(1, 9)),
    ],
    ids=["the first word", "turns on opposite sides", "walking"],
)
@pytest.mark.parametrize("plays", [False, True])
def test_no_talker_is_lost_to_a_beam_that_points_elsewhere(voice, starts_s, plays):
    voice, (with_voice, far, other_voice) = voice(), call()
    mics = voice + (with_voice - other_voice if plays else fan(-30, -46) + hiss(-72))
    one, two = (run(mic, far * plays, "voice-agent")[0] for mic in (mics[:, 0], mics))
    for start_s in starts_s:
        one_db, two_db = (voice_db(voice[:, 0], out, start_s, start_s + 1) for out in (one, two))
        assert two_db > one_db - 1, start_s


def test_a_sudden_first_word_in_a_quiet_room_is_untouched():
    voice = talker(20, 4, SECONDS)
    assert voice_db(voice[:, 0], run(voice + hiss(-70))[0], 4, 5) > 33


@pytest.mark.parametrize(
    "change",
    [
        lambda echo: np.roll(echo, 1600, axis=0),
        lambda echo: echo / 4,
        lambda echo: np.roll(echo, -9000, axis=0),
    ],
    ids=["a jump", "a duck", "a jump out of the tail"],
)
def test_every_channels_filter_follows_the_leads_events(change):
    """Only the second channel is left to lead, and it cancels at once with what it has learned."""
    far = speech("far", SECONDS)
    echo = from_azimuth(far, -60, 1, delay_ms=700, gain_db=-3)
    mics = join(echo, change(echo), 5) + hiss(-80)
    span(mics, 7.5)[:, 0] = 0
    out, uses = run(mics, far, load_config(None, FILTER_ALONE))
    assert uses == ["dead", "in-use"]
    assert ratio_db(mics[:, 1], out, 7.6, 8.1) > 20
