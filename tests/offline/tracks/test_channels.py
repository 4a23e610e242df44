"""Which channels and tracks become the microphone and the reference, and what replay says of its problems."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from echocanceller import cancel, load_config
from echocanceller.offline.alignment import align
from echocanceller.offline.pairs import find_inputs
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import noise, voice_db
from tests.files.media import Audio, write_media

RATE = 16000
VOICE = load_speech("near", RATE, 4)


def as_read(*arguments):
    """The microphone and the reference that the canceller is given, and the notes."""
    aligned = align(find_inputs(*arguments).pairs[0], load_config(), offset_s=0)
    mic, reference = map(np.concatenate, zip(*aligned.blocks(1), strict=True))
    return mic, reference, " ".join(aligned.notes)


@pytest.mark.parametrize(
    ("gains", "delays", "lead"),
    [((1, -1), (0, 0), 0), ((1, -1, 1, -1), (0, 0, 0, 0), 0), ((0, 1), (0, 0), 1), ((1, -0.9), (0, 6), 0)],
)
def test_a_microphones_channels_do_not_cancel_the_voice(gains, delays, lead):
    channels = np.stack([gain * np.roll(VOICE, delay) for gain, delay in zip(gains, delays, strict=True)], 1)
    assert voice_db(channels[:, lead], cancel(channels, 0 * VOICE, RATE)) > 25


@pytest.mark.parametrize(("dbfs", "said"), [(-90, "is dead"), (-30, "is too noisy")])
def test_the_echo_is_searched_for_in_a_channel_that_works(cli, call, dbfs, said):
    soundfile.write("mic.wav", np.c_[call.mic, noise(len(call.mic), dbfs), call.mic], RATE, "FLOAT")
    soundfile.write("ref.wav", np.roll(call.reference, RATE // 2), RATE)
    summary = cli("replay", "mic.wav", "ref.wav", "--mic-channel", "2,3", "--json").summary
    assert summary["offset_s"] < -0.3 and summary["erle_db"] > 20
    assert f"channel 3 in use; 2 {said}" in summary["notes"][-1]


def test_nine_channels_are_cut_to_the_limit():
    soundfile.write("mic.wav", np.tile(VOICE[:, None], 9), RATE)
    soundfile.write("ref.wav", VOICE, RATE)
    mic, _, notes = as_read(Path("mic.wav"), Path("ref.wav"))
    assert mic.shape[1] == 8 and "the limit is 8" in notes


def test_two_talkers_on_two_channels_are_both_kept(call):
    other = call.reference[: len(VOICE)]
    soundfile.write("mic.wav", np.c_[VOICE, other], RATE, "FLOAT")
    soundfile.write("ref.wav", VOICE, RATE)
    assert np.allclose(as_read(Path("mic.wav"), Path("ref.wav"))[0], (VOICE + other) / 2, atol=1e-6)


def test_cancel_takes_the_same_channels(caplog):
    out = cancel(np.c_[VOICE, 0 * VOICE], np.zeros((len(VOICE), 6)), RATE)
    assert voice_db(VOICE, out) > 25
    assert "2 is dead" in caplog.text and "left and right" in caplog.text and "--" not in caplog.text


@pytest.mark.parametrize(
    ("name", "how", "sides"),
    [
        ("a.wav", None, "LRLR"),
        ("a.wav", None, "LRC-LR"),
        ("a.flac", None, "LRC-LRLR"),
        ("a.wav", 0x107, "LRCC"),
        ("a.wav", 0x0B, "LR-"),
        ("a.wav", None, "LRLRLRLRLR"),
        ("a.ogg", "VORBIS", "LCRLR-"),
        ("a.ogg", "OPUS", "LCRLR-"),
        ("a.m4a", "5.1", "LRC-LR"),
        ("a.m4a", "7.1", "LRC-LRLR"),
    ],
)
def test_a_surround_reference_keeps_left_and_right_apart(name, how, sides):
    """Each channel holds a tone of its own. C belongs on both sides, and - is the subwoofer's."""
    pitches_hz = np.array([60 if side == "-" else 300 + 100 * index for index, side in enumerate(sides)])
    tones = 0.2 * np.sin(2 * np.pi * np.arange(RATE)[:, None] / RATE * pitches_hz)
    if name == "a.m4a":
        write_media(name, Audio(tones, "aac", how))
    elif isinstance(how, int):
        soundfile.write(name, tones, RATE, format="WAVEX")
        with open(name, "r+b") as file:
            file.seek(40)
            file.write(struct.pack("<I", how))
    else:
        soundfile.write(name, tones, RATE, how)
    soundfile.write("mic.wav", VOICE[:RATE], RATE)
    _, reference, notes = as_read(Path("mic.wav"), Path(name))
    levels = np.abs(np.fft.rfft(reference, axis=0))[pitches_hz]
    found = ["-RLC"[2 * left + right] for left, right in (levels > 0.2 * levels.max()).astype(int)]
    assert "".join(found) == sides and "stereo" in notes


@pytest.mark.parametrize("choice", [["8,9"], ["8", "9"], ["8-9"]])
def test_two_channels_of_a_multitrack_file_are_a_stereo_reference(cli, choice):
    tracks = np.random.default_rng(0).normal(0, 0.1, (2 * RATE, 10)).astype(np.float32)
    soundfile.write("all.wav", tracks, RATE, "FLOAT")
    options = [word for text in choice for word in ("--reference-channel", text)]
    cli("replay", "all.wav", "-o", "out.wav", "--mic-channel", 3, "--offset", 0, *options)
    assert np.array_equal(soundfile.read("out.wav")[0], cancel(tracks[:, 2], tracks[:, 7:9], RATE))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--reference-channel", "2,2"], "channel 2 twice"),
        (["--reference-channel", "left"], "found 'left'"),
        (["--reference-channel", "0"], "from 1 to 1024"),
        (["--reference-channel", "1-999999999"], "from 1 to 1024"),
        (["--reference-channel", "3,5"], "no channel 5, only 4"),
        (["--reference-channel", "2,3", "--mic-channel", "3"], "channel 3 cannot be both"),
        (["--mic-channel", "1-4"], "no channel for the reference"),
        (["--reference-track", "2"], "no audio track 2, only 1"),
        ([], "choose with"),
    ],
)
def test_a_wrong_choice_of_channels_is_explained(cli, options, cause):
    soundfile.write("all.wav", np.zeros((RATE, 4)), RATE)
    assert cause in cli("replay", "all.wav", *options, status=2).stderr


@pytest.mark.parametrize("late", ["mic", "reference"])
def test_tracks_of_one_file_are_placed_by_their_timestamps(call, late):
    starts = {"mic": 0, "reference": 0, late: 2}
    mic, reference = call.mic[starts["mic"] * RATE :], call.reference[starts["reference"] * RATE :]
    write_media(
        "a.mkv",
        *(Audio(x, "flac", start_s=s) for x, s in zip((mic, reference), starts.values(), strict=True)),
    )
    heard, played, notes = as_read(Path("a.mkv"), None)
    assert np.allclose(heard, mic, atol=1e-4) and "starts 2.00 s" in notes
    assert np.allclose(played[-4 * RATE :], call.reference[-4 * RATE :], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "codecs", "options"),
    [
        ("a.mp4", ("aac", "aac"), []),
        ("a.mkv", ("libopus", "aac"), []),
        ("a.webm", ("libopus", "libopus"), ["--mic-track", 2]),
    ],
)
def test_two_tracks_of_a_screen_recording(cli, call, removed_db, name, codecs, options):
    sounds = (call.reference, call.mic) if options else (call.mic, call.reference)
    write_media(name, *map(Audio, sounds, codecs), video=name != "a.webm")
    soundfile.write("mic.wav", call.mic, RATE)
    summary = cli("replay", name, "-o", "out.wav", "--rate", RATE, "--json", *options).summary
    assert removed_db("mic.wav", "out.wav") > 25
    assert f"{2 if options else 1} is taken as the microphone" in summary["notes"][0]


@pytest.mark.parametrize("option", ["-o", "--metrics", "--report"])
def test_a_video_is_never_overwritten(cli, pair, call, option):
    write_media("a.mp4", Audio(call.mic, "aac"))
    before = Path("a.mp4").read_bytes()
    cli("replay", "a.mp4", "ref.wav", option, "a.mp4", status=2)
    cli("replay", option, "a.mp4", *pair, status=2)
    assert Path("a.mp4").read_bytes() == before


@pytest.mark.parametrize(
    ("mic_gain", "reference_gain", "cause"),
    [(0, 1, "mic-silent"), (1, 0, "no-reference"), (99, 1, "mic-clips")],
)
def test_a_problem_has_its_typed_cause(cli, call, mic_gain, reference_gain, cause):
    soundfile.write("mic.wav", np.clip(mic_gain * call.mic, -1, 1), RATE)
    soundfile.write("ref.wav", reference_gain * call.reference, RATE)
    result = cli("replay", "mic.wav", "ref.wav", "--json")
    assert result.summary["problem"]["cause"] == cause
    (line,) = result.stderr.splitlines()
    assert line.startswith(f"warning: {result.summary['problem']['message']}") and cause in line


@pytest.mark.parametrize(
    ("late_s", "rate", "cause", "key", "value"),
    [
        (0.3, 48000, "reference-late", "delay_ms", -240),
        (-1.5, 48000, "delay-too-long", "delay_ms", 1560),
        (0, 24000, "wrong-rate", "rate_hz", 24000),
    ],
)
def test_what_the_search_was_not_allowed_to_mend_is_a_problem(cli, room, late_s, rate, cause, key, value):
    played = load_speech("far", RATE, 12)
    soundfile.write("mic.wav", room(played), RATE)
    soundfile.write("ref.wav", soxr.resample(np.roll(played, round(late_s * RATE)), RATE, rate), 48000)
    problem = cli("replay", "mic.wav", "ref.wav", "--offset", 0, "--json").summary["problem"]
    assert (problem["cause"], problem[key]) == (cause, pytest.approx(value, abs=10))
    assert cli("replay", "mic.wav", "ref.wav", "--json").summary["problem"] is None
    if late_s:
        advised = problem["message"].split()[-2:]
        assert cli("replay", "mic.wav", "ref.wav", *advised, "--json").summary["erle_db"] > 25


def test_a_problem_that_came_and_went_is_reported(cli, room):
    played = load_speech("far", RATE, 16)
    mic = room(played)
    mic[4 * RATE : 12 * RATE] = 0
    soundfile.write("mic.wav", mic, RATE)
    soundfile.write("ref.wav", played, RATE)
    result = cli("replay", "mic.wav", "ref.wav", "--json")
    (spell,) = result.summary["problems"]
    assert spell["cause"] == result.summary["problem"]["cause"] == "mic-silent"
    assert 4 < spell["from_s"] < spell["to_s"] <= 12
    assert f"(mic-silent, seen from {spell['from_s']:.0f} to" in result.stderr


def test_a_headset_call_has_no_problem(cli):
    soundfile.write("mic.wav", VOICE, RATE)
    soundfile.write("ref.wav", 0.3 * np.roll(VOICE, RATE // 4), RATE)
    summary = cli("replay", "mic.wav", "ref.wav", "--json").summary
    assert (summary["problem"], summary["warnings"], summary["offset_s"]) == (None, [], 0)
    assert "0.25 s later" in summary["notes"][0]


def test_a_silent_lead_in_is_no_problem(cli, call):
    for name, sound in (("mic.wav", call.mic), ("ref.wav", call.reference)):
        soundfile.write(name, np.r_[np.zeros(4 * RATE), sound], RATE)
    assert cli("replay", "mic.wav", "ref.wav").stderr == ""


def test_two_microphones_and_a_reference_in_one_file_get_advice_that_works(cli, call):
    soundfile.write("three.wav", np.c_[call.mic, call.mic, call.reference], call.rate, "FLOAT")
    advice = "--mic-channel 1,2 --reference-channel 3"
    assert advice in " ".join(cli("replay", "three.wav", status=2).stderr.split())
    assert cli("replay", "three.wav", *advice.split(), "--json").summary["erle_db"] > 30
