import os
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import correlate

from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader
from tests.files.media import Audio, write_media

RATE = 16000


def read(name, track=0):
    with SoundReader(Path(name), track) as reader:
        return np.concatenate(list(reader.blocks(RATE))), reader.warnings


def find(sound, within):
    """The position of `sound` in samples, and its correlation coefficient there."""
    position = int(correlate(within, sound, "valid").argmax())
    return position, np.corrcoef(within[position : position + len(sound)], sound)[0, 1]


@pytest.mark.parametrize(
    ("name", "codec", "video"),
    [
        ("a.m4a", "aac", False),
        ("a.m4a", "alac", False),
        ("a.mp4", "aac", True),
        ("a.mov", "pcm_s16le", True),
        ("a.webm", "libopus", False),
        ("a.mkv", "flac", True),
        ("a.avi", "pcm_s16le", True),
        ("a.ogg", "flac", False),
    ],
)
def test_a_container_is_read_whole_and_without_the_codecs_priming(call, name, codec, video):
    write_media(name, Audio(call.reference, codec), video=video)
    samples, warnings = read(name)
    assert 0 <= len(samples) - len(call.reference) < 1024 and not warnings
    position, likeness = find(call.reference[RATE:-RATE], samples[:, 0])
    assert position == RATE and likeness > 0.95


def test_tracks_are_chosen_by_number_and_keep_their_start(call):
    write_media("a.mkv", Audio(call.mic, "flac"), Audio(call.reference, "flac", start_s=1.5), video=True)
    assert np.allclose(read("a.mkv", 1)[0][:, 0], call.reference, atol=1e-4)
    with SoundReader(Path("a.mkv"), 1) as reader:
        assert (reader.tracks, reader.start_s, reader.subtype) == (2, 1.5, "PCM_16")
    with pytest.raises(InputError, match="no audio track 3, only 2"):
        read("a.mkv", 2)


@pytest.mark.parametrize(("gap_s", "filled_s"), [(2, 2), (10**6, 0)])
def test_a_gap_in_the_timestamps_is_silence_unless_it_is_absurd(call, gap_s, filled_s):
    write_media("a.mkv", Audio(call.reference, "flac", gap=(3, gap_s)))
    samples, warnings = read("a.mkv")
    assert find(call.reference[4 * RATE :], samples[:, 0])[0] == (4 + filled_s) * RATE
    assert ("2.000 s of its audio" if filled_s else "closed") in warnings[0]


def test_a_file_whose_header_lists_no_streams_is_read(call):
    write_media("a.flv", Audio(call.reference, "aac"))
    samples, warnings = read("a.flv")
    assert find(call.reference[RATE:-RATE], samples[:, 0])[1] > 0.95 and not warnings


def test_a_video_without_sound_is_refused():
    write_media("a.mp4", video=True)
    with pytest.raises(InputError, match=r"a\.mp4: has no audio"):
        read("a.mp4")


@pytest.mark.parametrize(("name", "options"), [("a.webm", {}), ("a.mp4", {"movflags": "faststart"})])
def test_a_container_that_is_cut_off_is_read_as_far_as_it_goes(call, name, options):
    write_media(name, Audio(call.reference, "libopus"), options=options)
    os.truncate(name, os.path.getsize(name) // 2)
    samples, warnings = read(name)
    assert 0.3 < len(samples) / len(call.reference) < 0.6
    assert "cut off" in warnings[-1]


def test_a_webm_file_from_a_browser_states_no_length_and_needs_no_warning(call):
    write_media("a.webm", Audio(call.reference, "libopus"), options={"live": "1"})
    samples, warnings = read("a.webm")
    assert (len(samples), warnings) == (len(call.reference), [])


def test_sound_after_a_damaged_stretch_keeps_its_time(call):
    write_media("a.m4a", Audio(call.reference, "aac"))
    with av.open("a.m4a") as container:
        start = [packet.pos for packet in container.demux()][30]
    with open("a.m4a", "r+b") as file:
        file.seek(start)
        file.write(b"\xff" * 2000)
    samples, warnings = read("a.m4a")
    assert find(call.reference[4 * RATE :], samples[:, 0])[0] == 4 * RATE
    assert "damaged" in warnings[0]


@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.mkv", "flac"), ("a.ogg", "libopus")])
def test_a_damaged_container_gives_sound_or_a_message(call, name, codec):
    write_media(name, Audio(call.reference[: RATE // 2], codec))
    good, random, refused = Path(name).read_bytes() * (1 + (name == "a.ogg")), np.random.default_rng(0), 0
    for _ in range(100):
        data = np.frombuffer(good, np.uint8).copy()
        data[random.integers(-700, 700, 6)] = random.integers(0, 256, 6)
        Path(name).write_bytes(data[: random.choice([len(data), random.integers(1, len(data))])].tobytes())
        try:
            with SoundReader(Path(name)) as reader:
                assert sum(map(len, reader.blocks())) > 0
        except InputError as error:
            assert str(error).startswith(f"{name}: ")
            refused += 1
    assert 0 < refused < 100


def test_a_playlist_is_not_followed(call):
    soundfile.write("other.wav", call.mic, RATE)
    Path("a.ffconcat").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(InputError, match="is not a sound file"):
        read("a.ffconcat")


def test_a_variable_rate_mp3_without_its_header_is_read_whole(call):
    # The loud start has the highest bit rate, so a length guessed from it is far too short.
    sound = np.r_[np.random.default_rng(0).normal(0, 0.2, RATE), np.zeros(8 * RATE), call.reference]
    soundfile.write("a.mp3", sound, RATE, bitrate_mode="VARIABLE", compression_level=0.2)
    with av.open("a.mp3") as container:
        bare = b"".join(map(bytes, container.demux()))
    Path("a.mp3").write_bytes(bare)
    assert soundfile.info("a.mp3").frames < 0.8 * len(sound)
    samples, warnings = read("a.mp3")
    assert 0 <= len(samples) - len(sound) < 0.15 * RATE and not warnings
    assert find(call.reference, samples[:, 0])[1] > 0.95


@pytest.mark.parametrize(
    "parts",
    [
        [("OGG", "VORBIS", RATE, 1)] * 2,
        [("OGG", "OPUS", RATE, 1)] * 3,
        [("OGG", "VORBIS", RATE, 1), ("OGG", "OPUS", 48000, 2)],
        [("MP3", None, RATE, 1)] * 2,
        [("MP3", None, RATE, 1), ("MP3", None, 22050, 2)],
    ],
)
def test_files_that_were_joined_are_read_whole(call, parts):
    sounds, joined = np.split(call.reference, len(parts)), b""
    for sound, (container, subtype, rate, channels) in zip(sounds, parts, strict=True):
        sound = np.tile(soxr.resample(sound, RATE, rate)[:, None], channels)
        soundfile.write("part", sound, rate, subtype, format=container)
        joined += Path("part").read_bytes()
    Path("a").write_bytes(joined)
    samples, warnings = read("a")
    padding = 0.3 * RATE if container == "MP3" else 0
    assert 0 <= len(samples) - len(call.reference) <= padding and not warnings
    assert all(find(sound, samples[:, 0])[1] > 0.9 for sound in sounds)


def test_a_chain_is_read_past_a_stream_that_was_cut_off(call):
    soundfile.write("part.ogg", call.reference, RATE)
    part = Path("part.ogg").read_bytes()
    Path("a.ogg").write_bytes(part[: len(part) * 2 // 3] + part)
    samples, warnings = read("a.ogg")
    assert np.array_equal(samples[-len(call.reference) :], read("part.ogg")[0])
    assert len(samples) > 1.3 * len(call.reference) and "cut off" in warnings[0]


def test_joined_wav_files_get_a_warning(call):
    soundfile.write("a.wav", call.reference, RATE)
    Path("a.wav").write_bytes(2 * Path("a.wav").read_bytes())
    assert "only the first is read" in read("a.wav")[1][0]


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_ogg_keeps_its_rate_and_its_order_of_channels(call, subtype):
    sound = np.stack([np.roll(call.reference, 500 * channel) for channel in range(5)], axis=1)
    soundfile.write("a.ogg", sound[: 2 * RATE], RATE, subtype)
    with SoundReader(Path("a.ogg")) as reader:
        assert (reader.sample_rate, reader.speakers) == (RATE, ("FL", "FC", "FR", "BL", "BR"))
        samples = np.concatenate(list(reader.blocks()))
    for channel in range(5):
        position, likeness = find(sound[1000 : 2 * RATE - 1000, channel], samples[:, channel])
        assert abs(position - 1000) <= 8 and likeness > 0.9


@pytest.mark.parametrize("codec", ["libopus", "flac"])
def test_a_piece_of_a_longer_ogg_stream_is_not_damaged(call, codec):
    write_media("a.ogg", Audio(call.reference, codec, start_s=10))
    samples, warnings = read("a.ogg")
    assert (len(samples), warnings) == (len(call.reference), [])


@pytest.mark.parametrize(
    ("container", "subtype"), [("NIST", "PCM_16"), ("HTK", "PCM_16"), ("CAF", "ALAC_16")]
)
def test_rarer_kinds_of_file_are_read_whole(call, container, subtype):
    soundfile.write("a", call.reference, RATE, subtype, format=container)
    samples, warnings = read("a")
    assert np.allclose(samples[:, 0], call.reference, atol=1e-4) and not warnings


def test_a_wav_file_behind_a_tag_is_read(call):
    soundfile.write("a.wav", call.reference, RATE)
    Path("a.wav").write_bytes(b"ID3\3\0\0\0\0\1\2" + bytes(130) + Path("a.wav").read_bytes())
    assert np.allclose(read("a.wav")[0][:, 0], call.reference, atol=1e-4)


def test_plain_files_do_not_load_pyav(call):
    for name in ("a.wav", "a.aiff", "a.caf", "a.nist"):
        soundfile.write(name, call.mic[:RATE], RATE)
    script = (
        "import pathlib, sys; from echocanceller.files.reading import SoundReader\n"
        "for path in pathlib.Path(sys.argv[1]).glob('a.*'): list(SoundReader(path).blocks())\n"
        "sys.exit('av' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, Path.cwd()], cwd=Path(__file__).parents[2], check=True)
