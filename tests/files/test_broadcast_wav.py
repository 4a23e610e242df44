"""A field recorder's timecode reaches the output. FFmpeg writes it and reads it back."""

import struct
from pathlib import Path

import av
import pytest
import soundfile

from echocanceller.files import output_file
from tests.files.media import RATE, Audio, write_media

TEN_O_CLOCK_S = 36000
TAGS = {"time_reference": str(TEN_O_CLOCK_S * RATE), "originator": "Recorder 1"}


@pytest.fixture(autouse=True)
def take(call):
    write_media("a.wav", Audio(call.mic[: RATE + 1], "pcm_s24le"), options={"write_bext": "1"}, tags=TAGS)


def tags(name):
    with av.open(name) as container:
        return container.metadata


@pytest.mark.parametrize(("options", "rate"), [([], RATE), (["--rate", 48000], 48000), (["--bits", 8], RATE)])
def test_the_timecode_is_kept_at_the_outputs_rate(cli, options, rate):
    cli("replay", "a.wav", "--no-reference", "-o", "b.wav", *options)
    assert not cli("replay", "b.wav", "--no-reference", "-o", "c.wav", "--json").summary["notes"]
    for name in ("b.wav", "c.wav"):
        assert (tags(name)["time_reference"], tags(name)["encoded_by"]) == (
            str(TEN_O_CLOCK_S * rate),
            "Recorder 1",
        )
        assert soundfile.info(name).frames == (RATE + 1) * rate // RATE
        content = Path(name).read_bytes()
        assert struct.unpack_from("<I", content, 4)[0] == len(content) - 8


def test_the_timecode_is_kept_past_4_gb(cli, monkeypatch):
    monkeypatch.setattr(output_file, "WAV_LIMIT_BYTES", 1000)
    cli("replay", "a.wav", "--no-reference", "-o", "b.wav")
    assert (soundfile.info("b.wav").format, soundfile.info("b.wav").frames) == ("RF64", RATE + 1)
    assert tags("b.wav")["time_reference"] == TAGS["time_reference"]


def test_a_format_without_a_timecode_gets_a_note(cli):
    assert "timecode is left out" in cli("replay", "a.wav", "--no-reference", "-o", "b.flac").stderr
