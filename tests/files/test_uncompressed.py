import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader
from echocanceller.recording.wav_writer import WavWriter

ROOT = Path(__file__).parents[2]
ODD_HEADERS = ROOT.parent / "shared" / "data" / "wav-formats"


def read(name):
    with SoundReader(Path(name)) as reader:
        return np.concatenate(list(reader.blocks())), reader.warnings


def set_data_length(name, length):
    data = bytearray(Path(name).read_bytes())
    struct.pack_into("<I", data, data.index(b"data") + 4, length)
    Path(name).write_bytes(data)


@pytest.mark.parametrize(
    "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"]
)
@pytest.mark.parametrize("length", [0, 4800, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wrong_length_in_the_header_loses_nothing(call, subtype, length):
    soundfile.write("a.wav", np.stack([call.mic, call.reference], 1)[:20000], call.rate, subtype)
    truth = soundfile.read("a.wav", dtype="float32")[0]
    set_data_length("a.wav", length)
    samples, warnings = read("a.wav")
    assert np.array_equal(samples, truth)
    assert "holds 1.25 s" in warnings[0]


@pytest.mark.parametrize(
    "container", ["WAV", "WAVEX", "RF64", "AIFF", "AU", "W64", "CAF", "FLAC", "OGG", "MP3"]
)
def test_a_file_that_is_cut_off_is_read_as_far_as_it_goes(call, container):
    soundfile.write("a", call.mic, call.rate, format=container)
    whole, warnings = read("a")
    assert (len(whole), warnings) == (len(call.mic), [])
    os.truncate("a", os.path.getsize("a") * 3 // 4 | 1)
    part, warnings = read("a")
    assert 0.5 < len(part) / len(whole) < 0.8
    assert np.allclose(part, whole[: len(part)], atol=1e-6)
    assert "cut off" in warnings[0]


@pytest.mark.parametrize("subtype", ["GSM610", "IMA_ADPCM", "MS_ADPCM", "G721_32"])
def test_compressed_wav_is_read_whole_or_cut_off(call, subtype):
    soundfile.write("a.wav", call.reference, call.rate, subtype)
    whole, warnings = read("a.wav")
    assert np.corrcoef(whole[: len(call.reference), 0], call.reference)[0, 1] > 0.8 and not warnings
    os.truncate("a.wav", os.path.getsize("a.wav") // 2)
    part, warnings = read("a.wav")
    assert len(part) == pytest.approx(len(whole) / 2, rel=0.05)
    assert "cut off" in warnings[0]


def test_flac_whose_length_was_never_written(call):
    soundfile.write("a.flac", call.mic, call.rate)
    data = bytearray(Path("a.flac").read_bytes())
    data[22:42] = bytes(20)  # STREAMINFO's count of samples, and its checksum.
    Path("a.flac").write_bytes(data)
    samples, warnings = read("a.flac")
    assert np.allclose(samples[:, 0], call.mic, atol=1e-4)
    assert "gives no length" in warnings[0]


@pytest.mark.parametrize("trailer", [b"LIST\4\0\0\0INFO", b"TAG" + bytes(125), b"ID3\3" + bytes(60)])
def test_metadata_after_the_audio_is_not_taken_for_audio(call, trailer):
    soundfile.write("a.wav", call.mic[:1001], call.rate, "PCM_U8")
    Path("a.wav").write_bytes(Path("a.wav").read_bytes() + trailer)
    samples, warnings = read("a.wav")
    assert (len(samples), warnings) == (1001, [])


def test_mp3_in_blocks_is_the_same_as_in_one_piece(call):
    soundfile.write("a.mp3", call.mic, call.rate)
    assert np.allclose(read("a.mp3")[0][:, 0], soundfile.read("a.mp3")[0], atol=1e-6)


@pytest.mark.skipif(not ODD_HEADERS.is_dir(), reason="needs ../shared/data/wav-formats")
def test_odd_headers():
    files = {path.stem: read(path) for path in ODD_HEADERS.glob("*.wav")}
    assert len(files) == 16
    for name, (samples, warnings) in files.items():
        if "ieeefloat" in name:  # These two hold int16's numbers as floats.
            assert list(samples.ravel() * 2**15) == [2, 3, -16411, 1019] and "int16's scale" in warnings[0]
        else:
            assert not warnings, name
        if "16bit" in name:
            assert list(samples.ravel()[:4] * 2**15) == [2, -3, 5, -7], name
        if "24bit-4byte" in name:
            assert list(samples.ravel() * 2**23) == [-96, 23052, 8388607, -8360672], name


def test_a_damaged_header_gives_sound_or_a_message(call):
    soundfile.write("good.wav", call.mic[:200], call.rate, "PCM_24", format="WAVEX")
    good, random, refused = Path("good.wav").read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        data = np.frombuffer(good, np.uint8).copy()
        data[random.integers(0, 80, 2)] = random.choice([0, 1, 4, 128, 255], 2)
        Path("a.wav").write_bytes(data[: random.choice([len(data), random.integers(1, 90)])].tobytes())
        try:
            with SoundReader(Path("a.wav")) as reader:
                assert sum(map(len, reader.blocks(None))) > 0
        except InputError as error:
            assert str(error).startswith("a.wav: ")
            refused += 1
    assert 50 < refused < 290


@pytest.mark.parametrize(
    ("offset", "layout", "value", "limit"),
    [
        (22, "<H", 2048, "at most 1024"),
        (24, "<I", 999, "from 1000 to 768000 Hz"),
        (24, "<I", 10**9, "768000"),
    ],
)
def test_a_header_beyond_the_limits_is_refused_with_the_limit(offset, layout, value, limit):
    soundfile.write("a.wav", np.zeros(8192), 8000, "PCM_U8")
    data = bytearray(Path("a.wav").read_bytes())
    struct.pack_into(layout, data, offset, value)
    if offset == 22:
        struct.pack_into("<H", data, 32, value)  # The bytes in a frame.
    Path("a.wav").write_bytes(data)
    with pytest.raises(InputError, match=limit):
        read("a.wav")


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_our_recordings_survive_being_killed():
    script = (
        "import os, signal, sys, numpy; from echocanceller.recording.wav_writer import WavWriter\n"
        "writer = WavWriter(sys.argv[1], 48000, 2)\n"
        "for n in range(5): writer.write(numpy.full((7, 2), n / 8))\n"
        "os.kill(os.getpid(), signal.SIGKILL)"
    )
    result = subprocess.run([sys.executable, "-c", script, Path("a.wav").resolve()], cwd=ROOT)
    assert result.returncode == -signal.SIGKILL
    samples, rate = soundfile.read("a.wav")
    assert rate == 48000
    assert np.array_equal(samples, np.repeat(np.arange(5) / 8, 14).reshape(-1, 2))


def test_our_recordings_pass_4_gb():
    try:
        with WavWriter(Path("a.wav"), 48000) as writer:
            writer.frames = 2**30 - 100  # Leaves a hole, which takes no room on disk.
            writer.write(np.full(10, 0.25))
            assert soundfile.info("a.wav").format == "WAV"
            writer.write(np.full(1000, 0.5))
        with SoundReader(Path("a.wav")) as reader:
            assert (reader.frames, reader.warnings) == (2**30 + 910, [])
        assert soundfile.info("a.wav").format == "RF64"
        assert list(soundfile.read("a.wav", start=-1001)[0]) == [0.25] + [0.5] * 1000
    finally:
        os.remove("a.wav")
