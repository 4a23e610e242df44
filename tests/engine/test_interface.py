"""The library's interface: types, rates, latency, errors, threads and new settings while running."""

import copy
import dataclasses
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr
from scipy import signal

from echocanceller import EchoCanceller, InputError, LiveSession, cancel, load_config
from echocanceller.engine.slips.aligner import Aligner
from tests.engine.calls import FILTER_ALONE, FILTERS, RATE, clean, echo, noise, ratio_db, speech

RATES = [8000, 11025, 16000, 22050, 32000, 44100, 48000, 96000]


@pytest.mark.parametrize(("preset", "longest_ms"), [(None, 32), ("low-latency", 16)])
@pytest.mark.parametrize("rate", RATES)
def test_with_nothing_playing_the_microphone_comes_out_whole_and_exactly_late(rate, preset, longest_ms):
    canceller = EchoCanceller(rate, load_config(preset, {"high_pass.cutoff_hz": 0}))
    mic, lag = noise(rate // 2, -20), canceller.latency_samples
    assert canceller.process(mic, 0 * mic)[lag:] == pytest.approx(mic[:-lag], abs=1e-5)
    assert lag <= longest_ms * rate / 1000


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("algorithm", ["subband", "affine-projection"])
def test_every_rate_cancels(rate, algorithm):
    far = speech("far", 5, rate)
    mic = echo(far, rate=rate)
    assert ratio_db(mic, clean(mic, far, FILTERS[algorithm], FILTER_ALONE, rate=rate), 3, rate=rate) > 17
    assert ratio_db(mic, clean(mic, far, FILTERS[algorithm], rate=rate), 3, rate=rate) > 35


def test_a_voice_keeps_its_treble_in_double_talk():
    far, near = speech("far", 8, 48000), speech("near", 8, 48000)
    out = clean(echo(far, rate=48000) + near, far, rate=48000)
    treble = signal.butter(8, 8500, "highpass", fs=48000, output="sos")
    assert abs(ratio_db(signal.sosfilt(treble, near), signal.sosfilt(treble, out), 3, rate=48000)) < 3


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
def test_the_output_has_the_microphones_type_and_the_same_sound(dtype):
    far = np.rint(speech("far", 2) * 32768) / 32768
    mic, scale = np.rint(echo(far) * 32768) / 32768, 32768 if dtype == np.int16 else 1
    out = cancel((mic * scale).astype(dtype), (far * scale).astype(dtype), RATE)
    assert out.dtype == dtype
    assert out / scale == pytest.approx(cancel(mic, far, RATE), abs=1 / 32768)


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
@pytest.mark.parametrize("channels", [1, 2])
def test_pcm_bytes_give_the_bytes_of_the_same_call_in_int16(kind, channels):
    far = np.stack([speech(voice, 1) for voice in ("far", "near")[:channels]], axis=1)
    mic, far = ((x * 16000).astype("<i2") for x in (echo(far.sum(axis=1)), far))
    arrays, paired, queued = (EchoCanceller(RATE, reference_channels=channels) for _ in range(3))
    expected = arrays.process(mic, far).tobytes()
    queued.queue_reference(kind(far.tobytes()))
    for out in paired.process(kind(mic.tobytes()), kind(far.tobytes())), queued.process(kind(mic.tobytes())):
        assert type(out) is bytes
        assert out == expected


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_memoryview_with_a_sample_type_is_an_array(dtype):
    assert EchoCanceller(RATE).process(memoryview(np.zeros(160, dtype))).dtype == dtype


def test_a_config_is_a_config_a_name_or_a_path(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("filter: {tail_ms: 99}")
    canceller = EchoCanceller(RATE, "low-latency")
    assert canceller.config == load_config("low-latency") != load_config()
    for source in (path, str(path), load_config(path)):
        canceller.reconfigure(None)
        canceller.reconfigure(source)
        assert canceller.config.filter.tail_ms == 99


@pytest.mark.parametrize("queued", [False, True])
@pytest.mark.parametrize(("reference_rate", "delay_ms"), [(8000, 40), (22050, 40), (24000, 0), (48000, 40)])
def test_a_reference_at_another_rate_cancels_as_well_as_one_converted_beforehand(
    reference_rate, delay_ms, queued
):
    played = speech("far", 6, reference_rate)
    far = soxr.resample(played, reference_rate, RATE)
    mic = echo(far, delay_ms=delay_ms)
    canceller = EchoCanceller(RATE, load_config(None, FILTER_ALONE), reference_rate=reference_rate)
    out = []
    for near, chunk in zip(
        np.split(mic, 600), np.split(played, np.arange(1, 600) * reference_rate // 100), strict=True
    ):
        if queued:
            canceller.queue_reference(chunk)
        out.append(canceller.process(near, None if queued else chunk))
    out = np.concatenate(out)[canceller.latency_samples :]
    assert ratio_db(mic, out, 3, 5.9) > ratio_db(mic, clean(mic, far, FILTER_ALONE), 3, 5.9) - 2
    assert canceller.stats.delay_ms == pytest.approx(delay_ms, abs=1)


def test_the_latency_counts_the_resampler():
    canceller = EchoCanceller(RATE, load_config(None, {"high_pass.cutoff_hz": 0}), reference_rate=24000)
    mic, lag = noise(RATE // 2, -20), canceller.latency_samples
    assert canceller.process(mic)[lag:] == pytest.approx(mic[:-lag], abs=1e-5)
    assert lag - EchoCanceller(RATE).latency_samples <= 0.002 * RATE


def test_chunks_that_are_always_rounded_down_are_refused_before_they_drift():
    canceller = EchoCanceller(RATE, reference_rate=22050)
    with pytest.raises(InputError, match=r"220\.5 at 22050 Hz, but reference has 220"):
        for _ in range(10):
            canceller.process(np.zeros(160), np.zeros(220))


@pytest.mark.parametrize("reference_length", [0, 500, 3000])
def test_cancel_keeps_the_microphones_length(reference_length):
    assert cancel(noise(1000), noise(reference_length), RATE).shape == (1000,)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: EchoCanceller(7999), "from 8000 to 96000"),
        (lambda: EchoCanceller(16000.5), "whole number"),
        (lambda: EchoCanceller(RATE, {"filter": {}}), "load_config"),
        (lambda: EchoCanceller(RATE, "voice-agnet"), "Did you mean voice-agent"),
        (lambda: EchoCanceller(RATE, reference_rate=24), "reference_rate is 24"),
        (lambda: EchoCanceller(RATE).process(bytes(321)), "mic has 321 bytes"),
        (lambda: EchoCanceller(RATE).process([bytes(2), bytes(2)]), "Join them"),
        (lambda: EchoCanceller(RATE, reference_channels=2).queue_reference(bytes(6)), "multiples of 4"),
        (
            lambda: EchoCanceller(RATE, reference_rate=24000).process(bytes(320), bytes(320)),
            "240 at 24000 Hz",
        ),
        (lambda: EchoCanceller(RATE, reference_channels=3), "1 or 2"),
        (lambda: EchoCanceller(RATE).process(np.zeros(4), np.zeros(5)), "4 samples, but reference has 5"),
        (lambda: EchoCanceller(RATE).process(np.zeros(4), np.zeros((4, 2))), "reference_channels=2"),
        (lambda: EchoCanceller(RATE).process(np.zeros(4, np.int32), np.zeros(4)), "int32"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_stats_are_frozen_and_agree_with_the_signals():
    far = speech("far", 10)
    mic, canceller = echo(far, delay_ms=123), EchoCanceller(RATE, load_config(None, FILTER_ALONE))
    out, stats = canceller.process(mic, far), canceller.stats
    assert stats.time_s == 10
    assert stats.delay_ms == pytest.approx(123, abs=1)
    assert stats.erle_db == pytest.approx(ratio_db(mic, out, 8), abs=3)
    assert stats.echo_path_start_ms + np.argmax(
        stats.echo_path_db
    ) * stats.echo_path_step_ms == pytest.approx(123, abs=8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.erle_db = 0


def test_a_canceller_refuses_to_be_copied():
    with pytest.raises(TypeError, match="make another"):
        copy.copy(EchoCanceller(RATE))


def test_reset_gives_a_new_canceller():
    far = speech("far", 2)
    mic, canceller = echo(far), EchoCanceller(RATE)
    first = canceller.process(mic, far)
    canceller.reset()
    assert np.array_equal(canceller.process(mic, far), first)


def test_cancellers_on_many_threads_are_independent():
    calls = [(echo(speech("far", 3, from_s=i), seed=i), speech("far", 3, from_s=i)) for i in range(6)]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda call: clean(*call), calls))
    assert all(np.array_equal(out, clean(*call)) for out, call in zip(together, calls, strict=True))


@pytest.mark.parametrize("settings", FILTERS.values(), ids=FILTERS)
@pytest.mark.parametrize(
    "change", [{"filter.tail_ms": 150}, {"filter.tail_ms": 300}, {"delay.max_ms": 500}], ids=str
)
def test_new_settings_keep_the_room(settings, change):
    far = speech("far", 10.3)
    mic, config = echo(far, delay_ms=300), load_config(None, settings | FILTER_ALONE)
    canceller = EchoCanceller(RATE, config)
    canceller.process(mic[: 10 * RATE], far[: 10 * RATE])
    canceller.reconfigure(load_config(None, settings | FILTER_ALONE | change))
    assert canceller.stats.delay_ms == pytest.approx(300, abs=1)
    assert ratio_db(mic[10 * RATE :], canceller.process(mic[10 * RATE :], far[10 * RATE :])) > 20


@pytest.mark.parametrize(
    "change",
    [
        {"suppressor.enabled": True},
        {"filter.tail_ms": 120},
        {"filter.algorithm": "nlms"},
        {"filter.algorithm": "fast-hinf"},
        {"filter_bank.low_latency": True},
        {"high_pass.cutoff_hz": 1},
        {"high_pass.cutoff_hz": 0},
    ],
    ids=str,
)
def test_new_settings_make_no_click(change):
    """Between two low tones, a step stands out in the second difference."""
    time, settings = np.arange(2 * RATE), {"high_pass.cutoff_hz": 100, **FILTER_ALONE}
    far = 0.3 * np.sin(0.07 * time)
    mic, canceller = 0.3 * np.sin(0.05 * time) + 0.5 * far, EchoCanceller(RATE, load_config(None, settings))
    before = canceller.process(mic[:RATE], far[:RATE])
    canceller.reconfigure(load_config(None, settings | change))
    out = np.concatenate([before, canceller.process(mic[RATE:], far[RATE:])])[RATE // 2 :]
    assert np.abs(np.diff(out, 2)).max() < 10 * np.abs(np.diff(mic, 2)).max()
    assert np.abs(out).max() < 2 * np.abs(mic).max()


def test_a_reset_on_another_thread_does_not_undo_a_reconfigure():
    canceller = EchoCanceller(RATE)
    with ThreadPoolExecutor(1) as other_thread:
        for strength in np.linspace(0.1, 2, 20).tolist():
            config = load_config(None, {"suppressor.strength": strength})
            resets = other_thread.submit(lambda: [canceller.reset() for _ in range(3)])
            canceller.reconfigure(config)
            resets.result()
            assert canceller.config == config


@pytest.mark.parametrize("is_queued", [False, True])
def test_a_canceller_goes_on_after_ctrl_c_between_two_pieces(monkeypatch, is_queued):
    def interrupt(*_):
        raise KeyboardInterrupt

    canceller, far = EchoCanceller(RATE), speech("far", 6)
    mic = echo(far)
    if is_queued:
        canceller.queue_reference(np.r_[far[: RATE // 10], far])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Aligner, "step", interrupt)
        canceller.process(mic, None if is_queued else far)
    assert ratio_db(mic, canceller.process(mic, None if is_queued else far), 4) > 30


def test_a_cancellers_memory_is_freed_without_the_cycle_collector():
    canceller = EchoCanceller(RATE, reference_rate=24000)
    canceller.queue_reference(speech("far", 30, 24000))
    # There is no echo, so this stops in the middle of a search.
    canceller.process(speech("near", 2.25))
    parts = (
        canceller,
        canceller._queued,
        canceller._queued.aligner,
        canceller._queued.store,
        canceller._state.mic,
    )
    references = [weakref.ref(part) for part in parts]
    gc.disable()
    try:
        del canceller, parts
        assert [reference() for reference in references] == [None] * len(references)
    finally:
        gc.enable()


def test_a_session_is_told_that_its_channels_are_a_list():
    with pytest.raises(InputError, match=r"as in \[1, 2\]"):
        LiveSession(mic_channels=2)
