"""Skips, drift and wrong rates. The truth is what each recording was made with."""

import tracemalloc
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import soxr

from echocanceller import cancel, load_config
from echocanceller.offline.alignment import align
from echocanceller.offline.pairs import Pair
from echocanceller.offline.search.timing import Echo, ReferenceEdit, Timing
from echocanceller.offline.tracks.source import Track
from echocanceller.simulation.rooms import convolve
from tests.engine.calls import ratio_db
from tests.offline.takes import FAR, NEAR, RATE, aligned, later, melody, muted, noise, within, without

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
    large = Timing(
        Echo(0.06, 0.06, 0.06, 0.0),
        [ReferenceEdit(0.5, -5)] if kind == "a repeat" else [ReferenceEdit(10, -5)],
    )
    offered = replace(large, simpler=replace(large, edits=[]))
    with patch("echocanceller.offline.alignment.find_timing", return_value=offered):
        assert len(aligned(mic, reference).timing.edits) == (kind == "a true skip")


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
