"""A video comes back with all that it had, or with a note or a refusal that names what it would lose."""

import os
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from echocanceller.errors import InputError, RunError
from echocanceller.files.reading import SoundReader
from echocanceller.files.video_output import video_output
from echocanceller.files.video_streams import choose_video_encoding
from tests.files.disk import room_on_disk
from tests.files.media import RATE, Audio, Picture, write_media

SOUND = np.random.default_rng(0).normal(0, 0.1, 2 * RATE).astype(np.float32)


def film(name, *more_tracks, **picture):
    write_media(name, Audio(SOUND, "aac"), *more_tracks, video=Picture(**picture))


def rewrite(source, output):
    """Puts the track's own sound in its place, and returns the notes."""
    encoding = choose_video_encoding(Path(output), Path(source), None, None)
    with (
        SoundReader(Path(source)) as reader,
        video_output(Path(output), encoding, RATE, RATE, float) as video,
    ):
        for block in reader.blocks():
            video.write(block[:, 0])
        video.end_at(reader.frames_read / RATE)
    return encoding.notes


def patch(name, marker, offset, data):
    """Overwrites the bytes at `offset` from the first `marker` in an MP4's index."""
    content = bytearray(Path(name).read_bytes())
    start = content.index(marker, content.rindex(b"moov")) + offset
    content[start : start + len(data)] = data
    Path(name).write_bytes(content)


def kinds(name):
    with av.open(name) as container:
        return [stream.type for stream in container.streams]


def shown(name):
    """The brightness of each frame that a player shows."""
    with av.open(name) as container:
        return [int(frame.to_ndarray(format="gray")[0, 0]) for frame in container.decode(video=0)]


@pytest.mark.parametrize(("codec", "output"), [("prores", "b.mov"), ("libx264", "b.mp4"), ("mpeg4", "b.mkv")])
def test_a_cameras_timecode_is_kept(codec, output):
    film("a.mov", codec=codec, timecode="10:20:30:4")
    assert kinds("a.mov") == ["video", "audio", "data"]
    assert not rewrite("a.mov", output)
    with av.open(output) as container:
        tags = {key.lower(): value for key, value in container.streams.video[0].metadata.items()}
    assert tags["timecode"] == "10:20:30:4" and shown(output) == shown("a.mov")


def test_another_data_track_is_left_out_with_a_note():
    film("a.mov", timecode="10:20:30:4")
    Path("a.mov").write_bytes(Path("a.mov").read_bytes().replace(b"tmcd", b"mebx"))
    (note,) = rewrite("a.mov", "b.mov")
    assert "data stream 3" in note and kinds("b.mov") == ["video", "audio"]


@pytest.mark.parametrize(
    ("source", "tag", "output"),
    [
        ("a.mp4", "hvc1", "b.mp4"),
        ("a.mov", "hvc1", "b.mov"),
        ("a.mkv", "", "b.mp4"),
        ("a.mp4", "hev1", "b.mov"),
    ],
)
def test_hevc_keeps_its_tag_or_gets_the_one_that_apple_plays(source, tag, output):
    film(source, codec="libx265", tag=tag)
    rewrite(source, output)
    assert (tag or "hvc1").encode() in Path(output).read_bytes() and shown(output) == shown(source)


@pytest.mark.parametrize("output", ["b.mov", "b.mp4", "b.mkv"])
def test_an_audio_track_that_cannot_be_decoded_is_left_out_with_a_note(output):
    film("a.mov", Audio(SOUND, "alac"))
    Path("a.mov").write_bytes(Path("a.mov").read_bytes().replace(b"alac", b"apac"))
    (note,) = rewrite("a.mov", output)
    assert "audio stream 3" in note and kinds(output) == ["video", "audio"]


@pytest.mark.parametrize(
    ("codec", "output"),
    [("mpeg4", "b.mp4"), ("libx264", "b.mov"), ("libx264", "b.mkv"), ("libx265", "b.mkv")],
)
def test_an_aspect_ratio_that_only_the_container_states_is_kept(codec, output):
    film("a.mp4", codec=codec)
    patch("a.mp4", b"pasp", 4, struct.pack(">II", 4, 3))
    assert not rewrite("a.mp4", output)
    with av.open(output) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert shown(output) == shown("a.mp4")


def test_an_aspect_ratio_that_cannot_be_kept_gets_a_note():
    film("a.mp4")
    patch("a.mp4", b"pasp", 4, struct.pack(">II", 4, 3))
    (note,) = rewrite("a.mp4", "b.mkv")
    assert "aspect ratio, 1.33:1" in note


def pictures(name):
    """The bytes of each cover, and the number of video tracks."""
    with av.open(name) as container:
        covers = [s for s in container.streams.video if av.stream.Disposition.attached_pic in s.disposition]
        found = [bytes(packet) for packet in container.demux() if packet.stream in covers and packet.size]
        return found, len(container.streams.video) - len(covers)


@pytest.mark.parametrize("codec", ["png", "mjpeg"])
def test_a_cover_stays_a_cover(codec):
    film("a.mp4", cover=codec)
    covers, _ = pictures("a.mp4")
    for source, output in (("a.mp4", "b.mp4"), ("a.mp4", "c.mkv"), ("c.mkv", "d.mkv"), ("d.mkv", "e.mp4")):
        assert not rewrite(source, output)
        assert pictures(output) == (covers, 1) and covers
    (note,) = rewrite("a.mp4", "b.mov")
    assert "the cover picture" in note and pictures("b.mov") == ([], 1)


@pytest.mark.parametrize(("codec", "trimmed_s"), [("mpeg4", 0.6), ("libx264", 0.4), ("libx264", 1.4)])
def test_footage_that_was_trimmed_from_the_start_does_not_come_back(codec, trimmed_s):
    film("a.mp4", codec=codec, trimmed_s=trimmed_s)
    assert len(shown("a.mp4")) == round(5 * (2 - trimmed_s))
    with pytest.raises(InputError, match=r"trimmed .* write \.mp4"):
        rewrite("a.mp4", "b.mkv")
    rewrite("a.mp4", "b.mp4")
    assert shown("b.mp4") == shown("a.mp4")


def test_a_trim_at_a_key_frame_needs_nothing_hidden():
    film("a.mp4", Audio(SOUND, "aac"), trimmed_s=1)
    rewrite("a.mp4", "b.mkv")
    assert shown("b.mkv") == shown("a.mp4")
    with SoundReader(Path("b.mkv"), 1) as reader:
        assert sum(map(len, reader.blocks())) < 1.25 * RATE


@pytest.mark.parametrize("output", ["b.mp4", "b.mkv"])
def test_footage_that_was_trimmed_from_the_end_does_not_come_back(output):
    write_media("a.mp4", Audio(SOUND, "aac"), video=True, options={"movie_timescale": "1000"})
    patch("a.mp4", b"elst", 12, struct.pack(">I", 1400))  # The edit's length, in ms.
    rewrite("a.mp4", output)
    assert shown(output) == shown("a.mp4") and len(shown(output)) == 7


@pytest.mark.parametrize(("source", "output"), [("a.mp4", "b.mp4"), ("a.mov", "b.mkv"), ("a.mkv", "b.mov")])
def test_chapters_are_kept_without_a_note(source, output):
    film(source, chapters=("Intro", "Café"))
    assert not rewrite(source, output)
    with av.open(output) as container:
        assert [chapter["metadata"]["title"] for chapter in container.chapters()] == ["Intro", "Café"]
    assert kinds(output).count("data") <= 1


@pytest.mark.parametrize("output", ["b.mp4", "b.mkv"])
@pytest.mark.parametrize("missing", [0.99, 0.5, 0.001])
def test_a_full_disk_is_one_error_with_its_cause(capfd, output, missing):
    film("a.mp4")
    rewrite("a.mp4", output)
    older = Path(output).read_bytes()
    with (
        pytest.raises(RunError, match=f"{output}: cannot write: File too large$"),
        room_on_disk(int(len(older) * (1 - missing))),
    ):
        rewrite("a.mp4", output)
    assert sorted(os.listdir()) == ["a.mp4", output] and Path(output).read_bytes() == older
    assert not capfd.readouterr().err
