"""How the filters learn, alone, in rooms that are known."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, cancel, load_config
from tests.engine.calls import (
    FILTER_ALONE,
    FILTERS,
    RATE,
    clean,
    echo,
    join,
    noise,
    only,
    ratio_db,
    span,
    speech,
)

every_filter = pytest.mark.parametrize("settings", FILTERS.values(), ids=FILTERS)


@every_filter
def test_the_room_is_learned_and_survives_double_talk(settings):
    far, near = speech("far", 15), only(speech("near", 15), 8, 13)
    mic = echo(far, rt60_s=0.2)
    out = clean(mic + near, far, settings, FILTER_ALONE)
    assert ratio_db(mic, out, 6, 8) > 18
    assert ratio_db(mic, out, 13.1, 15) > 15


@every_filter
def test_a_changed_path_is_followed(settings):
    far = speech("far", 14)
    mic = join(echo(far, 1), echo(far, 2, delay_ms=42), 7)
    assert ratio_db(mic, clean(mic, far, settings, FILTER_ALONE), 11) > 14


@every_filter
def test_the_hiss_of_a_long_pause_does_not_undo_the_room(settings):
    far = speech("far", 22)
    far[8 * RATE : 20 * RATE] = noise(12 * RATE, -90, 5)
    mic = echo(far) + noise(len(far), -60, 6)
    assert ratio_db(mic, clean(mic, far, settings, FILTER_ALONE), 20) > 14


@every_filter
def test_learning_resumes_after_a_muted_microphone(settings):
    far = speech("far", 12)
    mic = only(echo(far), 5, 12)
    assert ratio_db(mic, clean(mic, far, settings, FILTER_ALONE), 9) > 14


@pytest.mark.parametrize(("reference_db", "echo_db"), [(-30, 0), (0, -25), (-25, -25)])
def test_levels_do_not_matter(reference_db, echo_db):
    far = speech("far", 6)
    mic = echo(far) * 10 ** (echo_db / 20)
    assert ratio_db(mic, clean(mic, far * 10 ** (reference_db / 20), FILTER_ALONE), 3) > 25


@pytest.mark.parametrize("delay_ms", [5, 40, 150])
def test_fast_hinf_is_10_db_ahead_of_nlms_in_its_second_second(delay_ms):
    far = speech("far", 2)
    mic = echo(far, delay_ms=delay_ms, rt60_s=0.15)
    plain = FILTER_ALONE | {"filter.nlms.pre_emphasis": 0}
    outs = [cancel(mic, far, RATE, load_config(name, plain)) for name in ("nlms", "fast-hinf")]
    assert ratio_db(*outs, 1, 2) > 10


def test_fast_hinf_with_too_short_a_memory_restarts_and_says_so():
    far = speech("far", 4)
    config = load_config("fast-hinf", {"filter.fast_hinf.gamma": 10, **FILTER_ALONE})
    mic, canceller = echo(far), EchoCanceller(RATE, config)
    assert ratio_db(mic, canceller.process(mic, far)) > 0
    assert canceller.stats.recoveries > 0


def panned_music(seconds):
    """Three instruments, each at its own place between the speakers."""
    random, time_s = np.random.default_rng(0), np.arange(RATE // 4) / RATE
    stereo = np.zeros((seconds * RATE, 2), np.float32)
    for pan in (0.15, 0.5, 0.85):
        pitches_hz = 110 * 2 ** (random.integers(0, 36, 4 * seconds) / 12)
        partials = np.sin(2 * np.pi * pitches_hz[:, None, None] * time_s[:, None] * np.arange(1, 8))
        notes = (partials @ (1 / np.arange(1, 8))) * np.exp(-8 * time_s)
        stereo += 0.06 * np.outer(notes.ravel(), [pan, 1 - pan])
    return stereo


@pytest.mark.parametrize("sound", ["two talkers", "panned music"])
def test_a_stereo_reference_is_cancelled_as_two_channels(sound):
    far = (
        panned_music(12) if sound == "panned music" else np.stack([speech("far", 12), speech("near", 12)], 1)
    )
    mic = echo(far[:, 0], 1) + echo(far[:, 1], 2, delay_ms=40.6)
    assert ratio_db(mic, clean(mic, far, FILTER_ALONE), 6) > 20
    assert ratio_db(mic, clean(mic, far.mean(axis=1), FILTER_ALONE), 6) < 15


@pytest.mark.parametrize(("gamma", "warned"), [(2, True), (142, True), (143, False), (None, False)])
def test_a_gamma_too_small_for_speech_is_warned_about(gamma, warned, caplog, cli):
    EchoCanceller(RATE, load_config("fast-hinf", {"filter.fast_hinf.gamma": gamma}))
    assert ("needs 143 or more" in caplog.text) == warned
    said = cli("config", "check", "fast-hinf", "--set", f"filter.fast_hinf.gamma={gamma}").stderr
    assert ("needs 143 or more" in " ".join(said.split())) == warned


@pytest.mark.parametrize("gamma", [2, 20])
def test_the_subband_filter_holds_with_a_finite_gamma_through_a_tone_and_silence(gamma):
    far = speech("far", 24)
    span(far, 4, 12)[:] = 0.1 * np.sin(0.3 * np.arange(8 * RATE))
    span(far, 12, 20)[:] = 0
    mic, config = echo(far, rt60_s=0.15), load_config(None, {"filter.subband.gamma": gamma} | FILTER_ALONE)
    canceller = EchoCanceller(RATE, config)
    assert ratio_db(mic, canceller.process(mic, far), 20, 24) > 20
    assert canceller.stats.recoveries == 0


@every_filter
@pytest.mark.parametrize("gain", [0.25, 2])
def test_a_change_of_volume_keeps_the_room(settings, gain):
    far = speech("far", 8)
    mic = echo(join(far, gain * far, 6))
    assert ratio_db(mic, clean(mic, far, settings, FILTER_ALONE), 6.3) > 18


@pytest.mark.parametrize("algorithm", ["subband", "nlms", "affine-projection", "fast-hinf"])
def test_a_rise_that_first_passes_for_a_jump_keeps_the_room(algorithm):
    far = speech("far", 8)
    mic = echo(join(far, 3 * far, 6))
    assert ratio_db(mic, clean(mic, far, FILTERS[algorithm], FILTER_ALONE), 6.3) > 18
