import io

import numpy as np
import pytest
from rich.console import Console

from benchmarks.papers import nakanishi, tones
from echocanceller import EchoCanceller, cancel, load_config
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from echocanceller.ui.terminal.dashboard import Dashboard

RATE = 16000
HUM, WHISTLE = tones.CASES["50 Hz hum, 8 harmonics"], tones.CASES["whistle at 1 kHz"]


def sound(case, seconds):
    noise = np.random.default_rng(0).normal(0, 3e-4, seconds * RATE)
    return sum(tones.tone(*each, RATE, seconds).real for each in case) + noise


def feed(canceller, mic):
    return canceller.process(mic, np.zeros_like(mic))


def started(**settings):
    overrides = {f"line_canceller.{name}": value for name, value in settings.items()}
    return EchoCanceller(RATE, load_config(None, {**tones.ENABLED, **overrides}))


def frequencies(canceller):
    return [tone.frequency_hz for tone in canceller.stats.tones]


@pytest.mark.parametrize(
    ("case", "company", "rate", "settings"),
    [
        (HUM, "alone", 8000, {}),
        (HUM, "alone", 44100, {}),
        (HUM, "alone", RATE, {"filter_bank.low_latency": True}),
        (tones.CASES["60 Hz hum, wandering 0.05 Hz"], "echo", RATE, {}),
        (tones.CASES["whistle wavering 3 Hz"], "alone", RATE, {}),
        (WHISTLE, "man's voice", RATE, {}),
        ([(15625, -40)], "alone", 48000, {}),
    ],
)
def test_every_tone_is_25_db_down_in_the_third_second(case, company, rate, settings):
    run = tones.through_canceller(case, company, rate, settings, seconds=4)
    assert tones.attenuations_db(*run, rate, 2, 3).min() > 25


@pytest.mark.parametrize("name", ["50 Hz hum, 8 harmonics", "whistle gliding 5 Hz a second"])
def test_tones_stay_25_db_down_under_a_voice(name):
    run = tones.through_canceller(tones.CASES[name], "man's voice", seconds=8)
    assert tones.attenuations_db(*run, RATE).min() > 25


@pytest.mark.parametrize("voice", ["near", "far"])
def test_a_voice_without_tones_is_left_alone(voice):
    assert abs(tones.stoi_change(load_speech(voice, RATE, 10))) < 0.01


def test_it_is_off_by_default():
    canceller, mic = EchoCanceller(RATE), sound(WHISTLE, 3)
    assert feed(canceller, mic)[-RATE:].std() == pytest.approx(mic.std(), rel=0.1)
    assert canceller.stats.tones == ()


def test_noise_and_silence_hold_no_tones():
    canceller = started()
    for level in [0.05] * 10 + [0, 0]:
        feed(canceller, np.random.default_rng(int(canceller.stats.time_s)).normal(0, level, RATE))
        assert canceller.stats.tones == ()


def test_stats_list_the_tones_until_they_stop():
    canceller = started()
    feed(canceller, sound([(440, -30), (3000, -40)], 3))
    assert frequencies(canceller) == pytest.approx([440, 3000], abs=0.1)
    assert [tone.level_dbfs for tone in canceller.stats.tones] == pytest.approx([-30, -40], abs=2)
    feed(canceller, sound([], 1))
    assert canceller.stats.tones == ()


def test_tones_do_not_pass_for_a_voice_but_still_count_in_the_level():
    reference, canceller, states = load_speech("far", RATE, 8), started(), []
    mic = sound(HUM + WHISTLE, 8) + convolve(reference, room_response(RATE))
    for blocks in zip(np.split(mic, 80), np.split(reference, 80), strict=True):
        canceller.process(*blocks)
        states.append(canceller.stats.talk_state)
    assert np.mean([state in ("near", "both") for state in states[40:]]) < 0.1
    assert canceller.stats.mic_dbfs == pytest.approx(20 * np.log10(mic[-3000:].std()), abs=2)


def test_the_loudest_tones_get_the_slots():
    canceller = started(max_tones=2)
    feed(canceller, sound([(300, -50), (700, -30), (1100, -50), (1900, -35)], 3))
    assert frequencies(canceller) == pytest.approx([700, 1900], abs=0.5)


def test_a_note_shorter_than_steady_ms_is_kept():
    canceller = started(steady_ms=3000)
    feed(canceller, sound(WHISTLE, 2))
    assert canceller.stats.tones == ()


def test_it_can_be_turned_on_and_off_while_running():
    canceller, seconds = EchoCanceller(RATE), np.split(sound(WHISTLE, 9), 3)
    levels = []
    for enabled, mic in zip((False, True, False), seconds, strict=True):
        canceller.reconfigure(load_config(None, {"line_canceller.enabled": enabled}))
        levels.append(feed(canceller, mic)[-RATE:].std() / mic.std())
        assert len(canceller.stats.tones) == enabled
    assert levels == pytest.approx([1, 0, 1], abs=0.05)


def test_bad_samples_do_not_last():
    mic = sound(HUM, 8)
    mic[3 * RATE : 3 * RATE + 3] = np.nan, np.inf, 3e4
    out = cancel(mic, np.zeros_like(mic), RATE, load_config(None, tones.ENABLED))
    assert np.isfinite(out).all()
    assert out[-RATE:-1000].std() < 0.05 * mic[:RATE].std()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_dashboard_lists_the_tones(is_terminal):
    canceller, screen = started(), io.StringIO()
    feed(canceller, sound([(120, -30), (3000, -40)], 3))
    console = Console(
        file=screen, force_terminal=is_terminal, width=100, height=30, _environ={"TERM": "xterm"}
    )
    with Dashboard(canceller, "test", console=console) as dashboard:
        dashboard.update(canceller.stats)
    assert "120, 3000 Hz" in screen.getvalue()


@pytest.mark.parametrize("pole_degrees", [35, 60])
def test_the_zero_settles_where_equation_18_says(pole_degrees):
    found, theory = nakanishi.converged_zero(pole_degrees)
    assert found == pytest.approx(theory, abs=1e-4)


@pytest.mark.parametrize("start_degrees", [40, 70, 100])
def test_the_pole_finds_one_tone(start_degrees):
    assert nakanishi.one_tone(start_degrees)[-10:] == pytest.approx(45, abs=0.5)


def test_two_poles_find_two_tones():
    assert nakanishi.two_tones()[-1] == pytest.approx([45, 95], abs=0.5)


@pytest.mark.parametrize(("tone_radius", "start"), [(0.999, 0.99), (0.999, 0.9), (0.9999, 0.95)])
def test_the_radius_goes_to_the_least_error(tone_radius, start):
    found = nakanishi.radius_control(tone_radius, start, steps=150)[-50:].mean()
    assert 1 - found == pytest.approx(1 - nakanishi.best_radius(tone_radius)[0], rel=0.3)


def test_angle_and_radius_can_be_controlled_together():
    angles, radii, error_db = nakanishi.joint_control(90, steps=150)
    radius, least_error_db = nakanishi.best_radius(0.999)
    assert angles[-1] == pytest.approx(45, abs=0.5)
    assert radii[-30:].mean() == pytest.approx(radius, abs=0.01)
    assert error_db == pytest.approx(least_error_db, abs=1.5)
