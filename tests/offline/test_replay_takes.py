"""Recordings as people make them. The truth is the known skip, rate or voice that each one is made with."""

import logging
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import butter, sosfilt

from echocanceller import InputError, cancel, load_config
from echocanceller.offline.alignment import align
from echocanceller.offline.arrays import cancel_as_given
from echocanceller.offline.pairs import Pair
from echocanceller.offline.search.timing import Echo, Edit, Timing
from echocanceller.offline.tracks.source import ArrayTrack, Track
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import ratio_db, voice_db

RATE = 16000
FAR, NEAR = (load_speech(voice, RATE, 16) for voice in ("far", "near"))


def aligned(mic, reference):
    tracks = (
        ArrayTrack(Path(name), samples=samples.reshape(len(samples), -1), sample_rate=RATE)
        for name, samples in (("mic", mic), ("reference", reference))
    )
    return align(Pair("test", *tracks), load_config())


def within(spans, length):
    time_s = np.arange(length) / RATE
    return np.any([(start <= time_s) & (time_s < start + length_s) for start, length_s in spans], axis=0)


def without(sound, *spans):
    return sound[~within(spans, len(sound))]


def muted(sound, *spans):
    return sound * ~within(spans, len(sound))


def later(sound, delay_s):
    return np.r_[np.zeros(round(delay_s * RATE), np.float32), sound]


def noise(length=None, level=1e-4, seed=1):
    return np.random.default_rng(seed).normal(0, level, length or len(FAR)).astype(np.float32)


def melody(seconds):
    """Plucked notes on a beat, from a scale of five, so that every note comes back."""
    random, time_s = np.random.default_rng(2), np.arange(RATE // 4) / RATE
    pitches_hz = 220 * 2 ** (random.choice([0, 3, 5, 7, 10], 4 * seconds) / 12)
    notes = [sum(np.sin(2 * np.pi * k * hz * time_s) / k for k in range(1, 9)) for hz in pitches_hz]
    return np.concatenate([0.05 * note * np.exp(-8 * time_s) for note in notes]).astype(np.float32)


SKIPS = {
    "two long": [(3, 2), (9, 3)],
    "many short": [(start, 0.02 + 0.01 * start) for start in range(2, 15, 2)],
    "at the start": [(0, 2.5), (8, 0.5)],
}


@pytest.mark.parametrize("spans", SKIPS.values(), ids=SKIPS)
def test_a_reference_that_skips_its_silences_is_put_back_together(room, spans):
    played = muted(FAR, *spans)
    mic = room(played)
    assert ratio_db(mic, cancel(mic, without(played, *spans), RATE)) > 35


@pytest.mark.parametrize("spans", SKIPS.values(), ids=SKIPS)
def test_a_microphone_that_skips_in_the_middle_of_words(room, spans):
    mic = without(room(FAR), *spans)
    lengths_s = [-edit.length_s for edit in aligned(mic, FAR).timing.edits]
    assert lengths_s == pytest.approx([length_s for start, length_s in spans if start], abs=1e-4)
    assert ratio_db(mic, cancel(mic, FAR, RATE)) > 30


def ending_in_mid_word(sound):
    energies = np.convolve(sound[5 * RATE : 9 * RATE] ** 2, np.ones(RATE // 3), "valid")
    return sound[: 5 * RATE + int(energies.argmax()) + RATE // 3]


@pytest.mark.parametrize(("late_s", "short_s"), [(0, 0.1), (0, 0.2), (0.12, 0), (0.1, 0.05)])
def test_echo_that_outlasts_the_reference_by_a_moment_is_not_let_through(room, late_s, short_s):
    far = ending_in_mid_word(FAR)
    mic, last = room(far), slice(-RATE // 4, None)
    out = cancel(mic, later(far, late_s)[: len(far) - round(short_s * RATE)], RATE)
    assert ratio_db(mic[last], out[last]) > 35


def test_a_voice_that_outlasts_the_reference_is_kept(room):
    far = ending_in_mid_word(FAR)
    near, last = np.r_[np.zeros(len(far) - RATE), ending_in_mid_word(NEAR)[-RATE:]], slice(-RATE // 20, None)
    out = cancel(room(far) / 10 + near, far[: -RATE // 8], RATE)
    assert abs(ratio_db(near[last], out[last])) < 3


def test_skips_longer_than_the_search_for_an_offset(room):
    played = np.r_[later(FAR[: 6 * RATE], 40), later(FAR[6 * RATE :], 70)]
    timing = aligned(room(played), FAR).timing
    assert timing.echo.lag_s == pytest.approx(40.06, abs=0.002)
    assert [(edit.at_s, edit.length_s) for edit in timing.edits] == [pytest.approx((6, 70), abs=0.1)]
    unheard = noise(80 * RATE, 0.03)
    (edit,) = aligned(room(FAR), np.r_[FAR[: 6 * RATE], unheard, FAR[6 * RATE :]]).timing.edits
    assert edit.length_s == pytest.approx(-80, abs=1e-4)


@pytest.mark.parametrize("trouble", ["double talk", "drift", "diffuse room", "wrong rate", "played twice"])
def test_a_skip_is_measured_to_the_sample_amid_other_trouble(room, trouble):
    played = muted(np.tile(FAR[: 8 * RATE], 3) if trouble == "played twice" else FAR, (5, 1.5))
    mic, reference = room(played), without(played, (5, 1.5))
    if trouble == "double talk":
        mic = mic + NEAR * (mic.std() / NEAR.std())
    elif trouble == "drift":
        mic = soxr.resample(mic, RATE, RATE * 1.00002)
    elif trouble == "diffuse room":
        mic = convolve(played, later(noise(RATE, 0.01) * np.exp(-np.arange(RATE) / 2000), 0.04))
    elif trouble == "wrong rate":
        reference = soxr.resample(reference, 48000, 44100)
    result = aligned(mic, reference)
    (edit,) = result.timing.edits
    assert edit.length_s == pytest.approx(1.5, abs=1 / RATE)
    assert edit.at_s == pytest.approx(5, abs=0.2) and result.offset_s == 0
    assert any("the reference lacks 1.50 s in 1 place" in note for note in result.notes)


@pytest.mark.parametrize(
    "kind", ["melody", "loop", "tone", "beeps", "noise", "muted speaker", "two speakers"]
)
def test_a_sound_pair_is_left_as_it_is(room, kind):
    tone = 0.1 * np.sin(2 * np.pi * 440 / RATE * np.arange(6 * RATE))
    reference = {
        "melody": melody(12),
        "loop": np.tile(melody(2), 6),
        "tone": tone,
        "beeps": muted(tone, *((start, 0.7) for start in range(6))),
        "noise": noise(6 * RATE, 0.05),
    }.get(kind, FAR)
    mic = room(muted(reference, (5, 6)) if kind == "muted speaker" else reference)
    if kind == "two speakers":
        left, right = muted(FAR, (4, 4), (12, 4)), muted(NEAR, (0, 4), (8, 4))
        mic, reference = room(left + later(right, 0.007)[: len(left)]), np.c_[left, right]
    result = aligned(mic, reference)
    assert (result.notes, result.warnings, result.offset_s) == ([], [], 0)


def test_a_host_who_repeats_three_sentences_in_a_diffuse_room_gets_no_large_correction():
    """In this draw the tracker alone takes a repeat for a skip. The delay steps between 160 and 300 ms."""
    random, sentences = np.random.default_rng(1), FAR[: 12 * RATE].reshape(3, -1)
    host, guest = [], []
    for _ in range(10):
        question = sentences[random.integers(3)][: random.integers(2 * RATE, 4 * RATE)]
        answer = np.roll(NEAR, random.integers(len(NEAR)))[: random.integers(2 * RATE, 4 * RATE)]
        host += [question, 0 * answer]
        guest += [0 * question, answer]
    host, guest = np.concatenate(host), np.concatenate(guest)
    echo = convolve(host, noise(RATE, 0.01) * np.exp(-np.arange(RATE) / 1500))
    short, long = (later(echo, delay_s)[: len(host)] for delay_s in (0.16, 0.3))
    echo = np.where(within([(20, 20), (60, 20)], len(host)), long, short)
    result = aligned(soxr.resample(echo + guest, RATE, RATE * 1.00006)[: len(host)] + noise(len(host)), host)
    assert [edit.length_s for edit in result.timing.edits] == pytest.approx([0.14, -0.14], abs=0.04)
    assert result.offset_s == 0


@pytest.mark.parametrize("kind", ["a repeat", "a true skip"])
def test_a_large_correction_must_help_the_filter(room, kind):
    """The search is made to offer a skip of 5 s, at which distance the reference repeats a sentence."""
    sentence = FAR[: 4 * RATE]
    reference = np.r_[sentence, np.zeros(RATE), sentence, FAR[4 * RATE :]].astype(np.float32)
    mic = room(reference)
    if kind == "a true skip":
        mic = without(mic, (10, 5))
    large = Timing(Echo(0.06, 0.06, 0.06, 0.0), [Edit(0.5, -5)] if kind == "a repeat" else [Edit(10, -5)])
    offered = replace(large, simpler=replace(large, edits=[]))
    with patch("echocanceller.offline.alignment.find_timing", return_value=offered):
        assert len(aligned(mic, reference).timing.edits) == (kind == "a true skip")


def test_a_path_that_rings_before_its_peak_is_no_swap_if_the_microphone_has_a_voice_of_its_own():
    path = room_response(RATE, seed=3, delay_ms=0, rt60_s=0.15)[: RATE // 16][::-1]
    played = muted(FAR, (0, 3), (9, 3))
    result = aligned(0.3 * convolve(played, path.copy()) + NEAR - muted(NEAR, (0, 3), (9, 3)), played)
    assert result.timing.echo and (result.notes, result.warnings) == ([], [])


def telephone(sound):
    return sosfilt(butter(4, [300, 3400], "band", fs=RATE, output="sos"), sound)


@pytest.mark.parametrize(
    "way_back",
    [
        "copy",
        "loud and slow",
        "telephone",
        "far room",
        "jitter",
        "over the far end",
        "alone",
        "louder",
        "recorded early",
    ],
)
def test_a_voice_that_is_sent_back_is_kept_whole(room, caplog, way_back):
    near, far = muted(NEAR, (10, 6)), muted(FAR, (0, 10))
    back = {
        "loud and slow": later(near, 1),
        "louder": 2 * later(near, 0.25),
        "telephone": telephone(later(near, 0.3)),
        "far room": room(later(near, 0.3)),
        "jitter": 0.3 * np.r_[later(near, 0.25)[: 5 * RATE], later(near, 0.31)[5 * RATE :]],
    }.get(way_back, 0.3 * later(near, 0.25))
    reference = back[: len(far)] + {"over the far end": FAR, "alone": 0}.get(way_back, far)
    out = cancel(near + noise(), reference[RATE // 2 * (way_back == "recorded early") :], RATE)
    assert voice_db(near, out) > 25
    assert "kept" in caplog.text


def test_a_long_headset_call_raises_no_alarm(caplog):
    near = load_speech("near", RATE, 45)
    cancel(near + noise(len(near)), 0.3 * later(near, 0.25), RATE)
    assert [record.name for record in caplog.records] == ["echocanceller"]


def test_with_loudspeakers_the_echo_is_removed_and_the_voice_sent_back_is_not(room):
    near = muted(NEAR, (10, 6))
    reference = muted(FAR, (0, 10)) + 0.3 * later(near, 0.25)[: len(near)]
    mic = near + room(reference)
    out = cancel(mic, reference, RATE)
    assert voice_db(near, out, 3, 10) > 12
    assert ratio_db(mic, out, 12) > 30


@pytest.mark.parametrize("late_s", [0.12, 0.3, 4])
@pytest.mark.parametrize("path", ["room", "dry", "muted for a while"])
def test_a_reference_that_is_really_late_is_lined_up(room, caplog, late_s, path):
    played = FAR[: 8 * RATE]
    mic = 0.4 * later(played, 0.06)[: len(played)] + noise(len(played)) if path == "dry" else room(played)
    mic = muted(mic, (2, 3)) + noise(len(mic)) if path == "muted for a while" else mic
    assert ratio_db(mic, cancel(mic, later(played, late_s), RATE), 6) > 30
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("echocanceller", logging.WARNING)
    (shift_s,) = re.findall(r"[-+][\d.]+", record.message)
    assert float(shift_s) == pytest.approx(0.01 - late_s, abs=0.005) and "started after" in record.message


def test_a_reference_that_drifts_behind_its_echo(room):
    mic = soxr.resample(room(FAR), RATE, RATE * (1 - 3e-4))[round(0.058 * RATE) :]
    assert ratio_db(mic, cancel(mic, FAR, RATE), 12) > 35


@pytest.mark.parametrize("speed", [44100 / 48000, 48000 / 44100, 1 / 2, 3, 1.001, 15625 / 16000])
def test_a_wrong_rate_is_found(room, speed):
    result = aligned(room(FAR), soxr.resample(FAR, RATE, RATE * speed))
    assert result.reference.rate_hz == pytest.approx(RATE * speed, rel=4e-4)
    assert result.timing.echo.lag_s == pytest.approx(0.06, abs=0.003) and len(result.notes) == 1


@pytest.mark.parametrize(
    ("wrong", "true_hz"), [("microphone", 44100), ("reference", 44100), ("microphone", 16000)]
)
def test_the_file_with_the_wrong_header_is_named_and_corrected(cli, call, removed_db, wrong, true_hz):
    for role, sound in (("microphone", call.mic), ("reference", call.reference)):
        soundfile.write(f"{role}.wav", soxr.resample(sound, RATE, true_hz if role == wrong else 48000), 48000)
    result = cli("replay", "microphone.wav", "reference.wav", "-o", "out.wav", "--json")
    said = f"The {wrong} is marked 48000 Hz, but its echo shows that it is {true_hz} Hz"
    assert said in result.summary["notes"][0] and said in result.stderr
    info = soundfile.info("out.wav")
    assert (info.frames, info.duration) == (soundfile.info("microphone.wav").frames, 6)
    assert removed_db("microphone.wav", "out.wav") > 25


def test_cancel_changes_nothing_in_a_tidy_pair_and_says_nothing(call, caplog):
    mic, reference = call.mic.copy(), call.reference.copy()
    assert np.array_equal(cancel(mic, reference, RATE), cancel_as_given(mic, reference, RATE))
    assert np.array_equal(mic, call.mic) and np.array_equal(reference, call.reference)
    assert not caplog.records


def test_cancel_takes_a_presets_name_or_a_path(call):
    Path("mine.yaml").write_text("filter: {algorithm: nlms}")
    signals = call.mic[:RATE], call.reference[:RATE], RATE
    for source in ("nlms", Path("mine.yaml")):
        assert np.array_equal(cancel(*signals, source), cancel(*signals, load_config(source)))
        assert not np.array_equal(cancel(*signals, source), cancel(*signals))


def test_a_fixed_delay_turns_the_search_off(call):
    config, reference = load_config(None, {"delay.fixed_ms": 60}), later(call.reference, 1)
    assert np.array_equal(*(run(call.mic, reference, RATE, config) for run in (cancel, cancel_as_given)))


@pytest.mark.parametrize("length", [0, 1, 129, 8001])
@pytest.mark.parametrize("value", [0, 1e30, np.nan])
def test_cancel_takes_any_length_and_value(length, value):
    odd = noise(9000, 0.1)
    odd[::7] = value
    for mic, reference in ((odd[:length], odd), (odd, odd[:length]), (np.c_[odd, odd][:length], odd)):
        out = cancel(mic, reference, RATE)
        assert out.shape == (len(mic),) and np.isfinite(out).all()


@pytest.mark.parametrize("mic", [np.zeros((2, 900)), np.zeros((9, 1, 1)), np.zeros(9, np.int32), b"ab", 0.5])
def test_cancel_refuses_what_is_no_signal(mic):
    with pytest.raises(InputError, match=r"^mic "):
        cancel(mic, np.zeros(900), RATE)


def test_the_searchs_memory_does_not_grow_with_length(room, monkeypatch):
    # So that these short files are kept on disk, as long ones are.
    monkeypatch.setattr("echocanceller.offline.search.recording._IN_MEMORY_BYTES", 1000)
    peaks = []
    for seconds in (70, 250):
        played = noise(seconds * RATE, 0.05)
        soundfile.write("mic.wav", room(played), RATE)
        soundfile.write("ref.wav", without(played, (35, 0.5)), RATE)
        tracemalloc.start()
        result = align(Pair("long", Track(Path("mic.wav")), Track(Path("ref.wav"))), load_config())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(result.timing.edits) == 1
    assert peaks[1] < peaks[0] + 5e5
