"""Delay, drift, jumps and lost blocks."""

import numpy as np
import pytest
from scipy import signal

from echocanceller import cancel, load_config
from tests.engine.calls import (
    FILTER_ALONE,
    FILTERS,
    RATE,
    clean,
    drifted,
    echo,
    join,
    noise,
    only,
    ratio_db,
    span,
    speech,
    watch,
)


@pytest.mark.parametrize("delay_ms", [0, 12, 330, 990])
def test_the_delay_is_found(delay_ms):
    far = speech("far", 7)
    mic = echo(far, delay_ms=delay_ms)
    assert watch(mic, far)[-1].delay_ms == pytest.approx(delay_ms, abs=1)
    assert ratio_db(mic, clean(mic, far, FILTER_ALONE), 4) > 22


def test_a_fixed_delay_reaches_past_the_search():
    far = speech("far", 7)
    mic = echo(far, delay_ms=1800)
    assert ratio_db(mic, clean(mic, far, FILTER_ALONE, {"delay.fixed_ms": 1800}), 5) > 22


def test_no_delay_or_erle_is_reported_without_an_echo():
    assert all(
        stats.delay_ms is stats.erle_db is None for stats in watch(speech("near", 20), speech("far", 20))
    )


@pytest.mark.parametrize("ppm", [-500, 80, 500])
def test_drift_is_measured_and_corrected(ppm):
    far = speech("far", 20)
    mic = drifted(echo(far, delay_ms=60), ppm)
    assert watch(mic, far)[-100].drift_ppm == pytest.approx(ppm, rel=0.05, abs=10)
    corrected, left = (clean(mic, far, FILTER_ALONE, {"delay.correct_drift": on}) for on in (True, False))
    assert ratio_db(mic, corrected, 10, 19) > max(22, ratio_db(mic, left, 10, 19) + 3)


@pytest.mark.parametrize("algorithm", ["subband", "affine-projection"])
@pytest.mark.parametrize("side", ["mic", "reference"])
@pytest.mark.parametrize("block_ms", [-60, -10, 10, 120])
def test_a_lost_or_inserted_block_does_not_cost_the_room(algorithm, side, block_ms):
    far = speech("far", 11)
    signals = {"mic": echo(far, delay_ms=200), "reference": far}
    signals[side] = join(signals[side], np.roll(signals[side], block_ms * RATE // 1000), 7)
    mic, far = signals.values()
    assert ratio_db(mic, clean(mic, far, FILTERS[algorithm], FILTER_ALONE), 8, 9.5) > 20
    stats = watch(mic, far, load_config(algorithm))[-100]
    assert stats.delay_jumps == 1
    assert stats.delay_ms == pytest.approx(200 + (block_ms if side == "mic" else -block_ms), abs=1)


def test_a_wandering_delay_is_followed():
    far, time = speech("far", 16), np.arange(16 * RATE)
    heard = np.interp(time - 8 * np.sin(2 * np.pi * time / (10 * RATE)), time, echo(far, delay_ms=80))
    assert ratio_db(heard, clean(heard, far, FILTER_ALONE), 6) > 18


def test_an_echo_with_no_steady_phase_is_still_removed():
    far = speech("far", 12)
    jitter = np.repeat(np.random.default_rng(0).integers(-200, 200, len(far) // 800), 800)
    mic = echo(far, delay_ms=300)[np.clip(np.arange(len(far)) + jitter, 0, len(far) - 1)] + noise(len(far))
    assert ratio_db(mic, clean(mic, far), 5) > 20


def test_an_echo_with_no_phase_at_all_is_followed_through_a_jump():
    far = speech("far", 24)
    spectra = signal.stft(echo(far, delay_ms=100))[2]
    scrambled = signal.istft(spectra * np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape)))[1]
    mic = join(scrambled, np.roll(scrambled, RATE // 2), 10)[: len(far)]
    assert watch(mic, far)[-1].delay_ms == pytest.approx(600, abs=30)
    assert ratio_db(mic, clean(mic, far), 17) > 20


@pytest.mark.parametrize("muted_s", [3, 14])
def test_the_room_is_known_again_as_soon_as_the_speaker_is_unmuted(muted_s):
    far, back_s = speech("far", 9 + muted_s), 7 + muted_s
    mic = echo(far)
    span(mic, 7, back_s)[:] = noise(muted_s * RATE)
    assert ratio_db(mic, clean(mic, far, FILTER_ALONE), back_s + 0.1, back_s + 1) > 20


def test_hiss_through_a_long_pause_does_not_lose_the_echo():
    far = only(speech("far", 50), 0, 8) + noise(50 * RATE, -54, 1)
    mic = 0.1 * echo(far) + noise(len(far), -60, 2) + only(speech("near", 50), 9, 50)
    assert watch(mic, far)[-1].delay_ms == pytest.approx(40, abs=2)


def test_drift_that_uses_up_the_delay_does_not_run_away():
    far = speech("far", 50)
    stats = watch(drifted(echo(far, delay_ms=12), -300), far)[-100]
    assert stats.drift_ppm == pytest.approx(-300, abs=100)


@pytest.mark.parametrize("preset", [None, "voice-agent"])
@pytest.mark.parametrize("delay_ms", [20, 250, 900])
@pytest.mark.parametrize("hiss_dbfs", [-66, -48])
def test_the_first_sentence_neither_gets_through_nor_interrupts(preset, delay_ms, hiss_dbfs):
    far = np.pad(speech("far", 4), (4 * RATE, 0)) + noise(8 * RATE, hiss_dbfs, 1)
    mic, config = echo(only(far, 4, 8), delay_ms=delay_ms), load_config(preset)
    assert ratio_db(mic, cancel(mic, far, RATE, config)) > 25
    assert not any(stats.talk_state in ("near", "both") for stats in watch(mic, far, config))


@pytest.mark.parametrize("tones_hz", [(764,), (425,), (440, 480), (1000, 2000, 3000)])
def test_a_steady_tone_does_not_move_the_delay(tones_hz):
    far, time_s = speech("far", 16), np.arange(8 * RATE) / RATE
    span(far, 4, 12)[:] = sum(0.05 * np.sin(2 * np.pi * hertz * time_s) for hertz in tones_hz)
    history = watch(echo(far, delay_ms=40, rt60_s=0.15), far)[300:]
    assert history[-1].delay_jumps == 0
    assert [stats.delay_ms for stats in history] == pytest.approx([40] * len(history), abs=1)
