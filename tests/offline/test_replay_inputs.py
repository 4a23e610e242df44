import os
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

import echocanceller
from echocanceller.config.loading import dump_config
from echocanceller.recording.wav_writer import WavWriter
from echocanceller.simulation.speech import load_speech


def samples(name):
    return soundfile.read(name, dtype="float32")[0]


def test_replay_gives_what_the_library_gives(cli, pair, call, removed_db):
    result = cli("replay", *pair, "-o", "out.wav", "--json")
    assert np.array_equal(samples("out.wav"), echocanceller.cancel(call.mic, call.reference, call.rate))
    assert removed_db("mic.wav", "out.wav") > 25
    assert result.summary["duration_s"] == 6
    assert result.summary["delay_ms"] == pytest.approx(60, abs=4)
    assert result.summary["warnings"] == result.summary["notes"] == []


def test_the_output_is_lined_up_with_the_microphone(cli):
    voice = load_speech("near", 44100, 2.5)[:-7]
    soundfile.write("mic.wav", voice, 44100)
    soundfile.write("ref.wav", np.zeros(8000), 8000)
    result = cli("replay", "mic.wav", "ref.wav", "-o", "out.wav", "--set", "high_pass.cutoff_hz=0")
    assert np.sum((samples("out.wav") - voice) ** 2) < 0.01 * np.sum(voice**2)
    assert "warning: The reference is silent" in result.stderr


@pytest.mark.parametrize(
    ("name", "container", "subtype", "least_db"),
    [
        ("a.wav", "WAV", "PCM_U8", 12),
        ("a.wav", "WAV", "ULAW", 20),
        ("Réunion [red] 1.WAV", "WAVEX", "PCM_24", 25),
        ("a.wav", "RF64", "PCM_32", 25),
        ("really flac.wav", "FLAC", "PCM_16", 25),
        ("a.ogg", "OGG", "VORBIS", 15),
        ("a.mp3", "MP3", "MPEG_LAYER_III", 15),
    ],
)
def test_formats(cli, call, removed_db, name, container, subtype, least_db):
    soundfile.write(name, call.mic, call.rate, subtype, format=container)
    soundfile.write("ref " + name, call.reference, call.rate, subtype, format=container)
    result = cli("replay", name, "ref " + name, "-o", "out.wav")
    info = soundfile.info("out.wav")
    assert (info.frames, info.subtype) == (
        len(call.mic),
        "PCM_16" if container in ("OGG", "MP3") else subtype,
    )
    assert removed_db(name, "out.wav") > least_db
    assert "warning" not in result.stderr


@pytest.mark.parametrize(("mic_rate", "reference_rate"), [(16000, 44100), (48000, 16000), (192000, 22050)])
def test_different_rates_lengths_and_channel_counts(cli, call, removed_db, mic_rate, reference_rate):
    mic = soxr.resample(call.mic, call.rate, mic_rate)[:-3]
    reference = soxr.resample(np.tile(call.reference, 2), call.rate, reference_rate)
    soundfile.write("mic.wav", np.stack([mic, mic], 1), mic_rate)
    soundfile.write("ref.wav", np.stack([reference] * 6, 1), reference_rate)
    cli("replay", "mic.wav", "ref.wav", "-o", "out.wav")
    info = soundfile.info("out.wav")
    assert (info.samplerate, info.frames, info.channels) == (mic_rate, len(mic), 1)
    assert removed_db("mic.wav", "out.wav") > 25


@pytest.mark.parametrize("options", [[], ["--mic-channel", 2], ["--reference-channel", 1]])
def test_both_as_channels_of_one_file(cli, call, options):
    both = np.stack([call.reference, call.mic] if options else [call.mic, call.reference], 1)
    soundfile.write("both.wav", both, call.rate, "FLOAT")
    cli("replay", "both.wav", "-o", "out.wav", *options)
    assert np.array_equal(samples("out.wav"), echocanceller.cancel(call.mic, call.reference, call.rate))


@pytest.mark.parametrize(("channels", "rate"), [(256, 1000), (1024, 1000), (1024, 768000)])
def test_many_channels_at_any_rate_are_read_in_bounded_memory(cli, pair, channels, rate):
    cli("replay", *pair)  # Loading the engine must not count.
    noise = np.random.default_rng(0).integers(-9999, 9999, (17000, channels), np.int16)
    soundfile.write("ref.wav", noise, rate, "PCM_U8")
    soundfile.write("mic.wav", noise[:, :6].ravel(), 96000)
    tracemalloc.start()
    cli("replay", *pair, "-o", "out.wav")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 50e6


def test_a_session_replays_with_its_own_config(cli, call):
    config = echocanceller.load_config("nlms", {"filter.nlms.step": 0.3})
    reference = np.stack([call.reference, 0.5 * call.reference], 1)
    Path("session").mkdir()
    Path("session/config.yaml").write_text(dump_config(config))
    with WavWriter(Path("session/mic.wav"), call.rate) as mic:
        mic.write(call.mic)
    with WavWriter(Path("session/reference.wav"), call.rate, 2) as played:
        played.write(reference)
    cli("replay", "session", "-o", "out.wav")
    assert np.array_equal(samples("out.wav"), echocanceller.cancel(call.mic, reference, call.rate, config))
    assert cli("replay", "session", "-c", "subband", "--json").summary["algorithm"] == "subband"


@pytest.mark.parametrize("offset_s", [-30, -0.4, 1.7, 30])
def test_recorders_started_at_different_times(cli, room, removed_db, offset_s):
    reference = load_speech("far", 16000, abs(offset_s) + 8)
    mic, late = room(reference), round(abs(offset_s) * 16000)
    soundfile.write("mic.wav", mic[late:] if offset_s < 0 else mic, 16000)
    soundfile.write("ref.wav", reference[late:] if offset_s > 0 else reference, 16000)
    result = cli("replay", "mic.wav", "ref.wav", "-o", "out.wav", "--json")
    found_s = result.summary["offset_s"] + result.summary["delay_ms"] / 1000
    assert found_s == pytest.approx(offset_s + 0.06, abs=0.005)
    assert f"started {'before' if offset_s > 0 else 'after'} the reference's" in result.stderr
    assert re.findall(r"-?\d[\d.]*", result.stderr) == [f"{result.summary['offset_s']:g}"]
    assert result.summary["warnings"] == []
    for name in ("mic.wav", "out.wav"):
        soundfile.write(name, samples(name)[-6 * 16000 :], 16000, "FLOAT")
    assert removed_db("mic.wav", "out.wav") > 25


def test_drift_does_not_use_up_a_long_recordings_short_delay(cli, room, removed_db):
    reference = load_speech("far", 16000, 120)
    soundfile.write("mic.wav", soxr.resample(room(reference), 16000, 15997)[640:], 16000)
    soundfile.write("ref.wav", reference, 16000)
    result = cli("replay", "mic.wav", "ref.wav", "-o", "out.wav", "--set", "suppressor.enabled=false")
    assert "room for the clocks to drift" in result.stderr
    assert removed_db("mic.wav", "out.wav") > 25


def test_looped_sound_is_not_taken_for_an_offset(cli, call, room):
    reference = np.tile(call.reference[: 3 * call.rate], 6)
    soundfile.write("mic.wav", room(reference)[: 7 * call.rate], call.rate)
    soundfile.write("ref.wav", reference, call.rate)
    summary = cli("replay", "mic.wav", "ref.wav", "--json").summary
    assert (summary["offset_s"], summary["notes"]) == (0, [])


def test_swapped_inputs_are_noticed(cli, pair):
    assert "warning: The inputs look swapped" in cli("replay", *reversed(pair)).stderr


def test_no_echo_is_a_state_and_no_problem(cli, pair):
    soundfile.write("other.wav", load_speech("near", 16000, 6), 16000)
    result = cli("replay", "other.wav", "ref.wav", "--json")
    assert "as with headphones" in result.summary["notes"][0]
    assert (result.summary["warnings"], result.summary["problem"]) == ([], None)
    assert result.summary["offset_s"] == 0


def test_a_crashed_recording_is_replayed_with_a_warning(cli, pair):
    Path("mic.wav").write_bytes(Path("mic.wav").read_bytes()[: -4 * 16000 - 1])
    assert "cut off" in cli("replay", *pair, "-o", "out.wav").stderr
    assert soundfile.info("out.wav").frames == 5 * 16000 - 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "the file is empty"),
        (b"Dear diary, today was loud.", "is not a sound file"),
        (b"\0\0\0\x20ftypM4A " + bytes(40), "its index"),
        (b"RIFF\4\0\0\0WAVE", "is damaged"),
    ],
)
def test_an_unusable_file_gets_one_line(cli, pair, content, cause):
    if content is not None:
        Path("bad.wav").write_bytes(content)
    for inputs in (("bad.wav", "ref.wav"), ("mic.wav", "bad.wav"), ("bad.wav",)):
        (line,) = cli("replay", *inputs, "-o", "out.wav", status=2).stderr.splitlines()
        assert line.startswith("error: bad.wav: ") and cause in line
        assert not list(Path().glob("out*"))


@pytest.mark.skipif(os.name != "posix", reason="Windows allows no newline in a name")
def test_a_folder_may_hold_names_with_newlines(cli, call):
    Path("in").mkdir()
    for name, sound in (("a\nb_mic", call.mic), ("a\nb_ref", call.reference), ("c\n_mic", call.mic)):
        soundfile.write(f"in/{name}.wav", sound, call.rate)
    result = cli("replay", "in", "-o", "out", status=2)
    assert os.listdir("out") == ["a\nb_out.wav"] and "c\\n: needs one _mic file" in result.stderr


@pytest.mark.parametrize(("mic_bits", "reference_bits"), [(16, 16), (32, 1), (1, 16)])
def test_floats_at_an_integer_scale_keep_the_voice_and_are_named(cli, call, caplog, mic_bits, reference_bits):
    mic = call.mic + np.r_[np.zeros(3 * call.rate, np.float32), load_speech("near", call.rate, 3)]
    wanted = echocanceller.cancel(mic, call.reference, call.rate)
    mic_scale, reference_scale = 2.0 ** (mic_bits - 1), 2.0 ** (reference_bits - 1)
    cause = f"int{max(mic_bits, reference_bits)}'s scale"

    clean = echocanceller.cancel(mic * mic_scale, call.reference * reference_scale, call.rate)
    assert np.array_equal(clean, wanted * mic_scale) and cause in caplog.text

    soundfile.write("mic.wav", mic * mic_scale, call.rate, "FLOAT")
    soundfile.write("ref.wav", call.reference * reference_scale, call.rate, "FLOAT")
    summary = cli("replay", "mic.wav", "ref.wav", "-o", "out.wav", "--json").summary
    assert np.array_equal(samples("out.wav"), wanted) and cause in summary["warnings"][0]


def test_a_damaged_microphone_is_cancelled_to_its_end(cli, call, removed_db):
    soundfile.write("whole.flac", call.mic, call.rate)
    soundfile.write("ref.wav", call.reference, call.rate)
    data = bytearray(Path("whole.flac").read_bytes())
    data[len(data) // 4 : len(data) // 4 + 4096] = bytes(4096)
    Path("mic.flac").write_bytes(data)
    summary = cli("replay", "mic.flac", "ref.wav", "-o", "out.wav", "--json").summary
    assert len(samples("out.wav")) == len(call.mic) and removed_db("whole.flac", "out.wav") > 25
    assert "damaged or missing" in summary["warnings"][0]


def test_one_bad_file_does_not_stop_a_folder(cli, call):
    Path("in").mkdir()
    for name in ("a_mic.wav", "B_MIC.FLAC", "c_mic.wav", "lonely_mic.wav"):
        soundfile.write(f"in/{name}", call.mic, call.rate)
    for name in ("a_lpb.wav", "b_ref.wav"):
        soundfile.write(f"in/{name}", call.reference, call.rate)
    Path("in/c_ref.wav").write_text("not sound")
    summary = cli("replay", "in", "-o", "out", "--metrics", "out", "--json", status=2).summary
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "B.csv",
        "B_out.flac",
        "a.csv",
        "a_out.wav",
    ]
    assert sorted(failure["name"] for failure in summary["failed"]) == ["c", "lonely"]
    cli("replay", "in/a_mic.wav", "in/a_lpb.wav", "-o", "alone.wav")
    assert np.array_equal(samples("out/a_out.wav"), samples("alone.wav"))


def test_with_no_echo_the_summary_does_not_blame_the_talkers(cli, pair, call):
    soundfile.write("mic.wav", np.random.default_rng(0).normal(0, 1e-3, len(call.mic)), call.rate)
    assert "not measured: no echo was found" in cli("replay", *pair).stdout
