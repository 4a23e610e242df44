"""Whatever can be decoded comes out, at its right time, with a warning that says what was lost."""

import os
import re
import struct
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from echocanceller.errors import InputError
from echocanceller.files.gaps import Span, with_gaps
from echocanceller.files.reading import SoundReader
from tests.files.media import RATE, Audio, write_media

FRAGMENTED = {"movflags": "empty_moov+default_base_moof", "frag_duration": "1000000"}
# A hole costs the rest of its cluster. Beside a picture, those last about a second.
SHORT_CLUSTERS = {"cluster_time_limit": "1000"}
WRITERS = {
    "a.flac": lambda name, sound: soundfile.write(name, sound, RATE),
    "constant.mp3": lambda name, sound: soundfile.write(
        name, sound, RATE, bitrate_mode="CONSTANT", compression_level=0.5
    ),
    "a.ogg": lambda name, sound: soundfile.write(name, sound, RATE),
    "a.opus": lambda name, sound: soundfile.write(name, sound, RATE, "OPUS", format="OGG"),
    "bare.mp3": lambda name, sound: write_media(
        name, track(sound, "libmp3lame"), options={"write_xing": "0"}
    ),
    "a.m4a": lambda name, sound: write_media(name, track(sound, "aac")),
    "live.webm": lambda name, sound: write_media(name, track(sound, "libopus"), options={"live": "1"}),
    "a.mkv": lambda name, sound: write_media(name, track(sound, "flac"), options=SHORT_CLUSTERS),
}


def track(sound, codec):
    return Audio(sound, codec, "mono" if sound.ndim == 1 else "stereo")


def noise(seconds, channels=1):
    """It matches itself at one lag only, so any error of timing shows."""
    return np.random.default_rng(0).normal(0, 0.1, (seconds * RATE, channels)).squeeze().astype(np.float32)


def read(name):
    with SoundReader(Path(name)) as reader:
        return np.concatenate(list(reader.blocks(RATE))), reader.warnings


def overwrite(name, start, junk):
    with open(name, "r+b") as file:
        file.seek(start)
        file.write(junk)


def compare(damaged, whole):
    """For each 20 ms: whether it is as in the whole file, and whether it is silent."""
    length = min(len(damaged), len(whole)) // 320 * 320
    got, wanted = (sound[:length].reshape(length // 320, -1) for sound in (damaged, whole))
    return (got - wanted).std(axis=1) < 0.5 * wanted.std(axis=1) + 1e-3, got.std(axis=1) < 1e-4


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("places", "channels", "is_random"), [([0.25], 1, False), ([0.2, 0.5, 0.8], 2, True), ([0.07], 2, False)]
)
def test_sound_after_a_hole_comes_out_at_its_time(name, places, channels, is_random):
    WRITERS[name](name, noise(20, channels))
    whole, warnings = read(name)
    assert not warnings
    for place in places:
        junk = np.random.default_rng(1).bytes(4096) if is_random else bytes(4096)
        overwrite(name, round(place * os.path.getsize(name)), junk)
    samples, (warning,) = read(name)
    assert len(samples) == pytest.approx(len(whole), abs=0.05 * RATE)
    is_right, is_silent = compare(samples, whole)
    assert is_right[-50:-5].all() and is_right.mean() > 0.35 + 0.35 * (len(places) == 1)
    # Only the frames at a hole's edges are neither: nothing is moved.
    assert 0.02 * np.count_nonzero(~is_right & ~is_silent) < 0.3 * len(places)
    lost_s, *starts_s = map(float, re.findall(r"([\d.]+) s", warning))
    assert lost_s == pytest.approx(0.02 * np.count_nonzero(is_silent & ~is_right), abs=0.15 * len(places))
    assert all(is_silent[round(start_s / 0.02) + 2] for start_s in starts_s) and starts_s


@pytest.mark.parametrize("is_live", [False, True])
def test_a_hole_in_a_webm_file_costs_the_rest_of_its_cluster_and_moves_nothing(is_live):
    write_media("whole.webm", Audio(noise(12), "libopus"), options={"cluster_time_limit": "4000"})
    data = bytearray(Path("whole.webm").read_bytes())
    clusters = [found.start() for found in re.finditer(b"\x1fC\xb6u", data)]
    if is_live:  # A browser marks each cluster's length as unknown.
        for start in clusters:
            width = 9 - data[start + 4].bit_length()
            data[start + 4 : start + 4 + width] = (2 ** (7 * width + 1) - 1).to_bytes(width)
    Path("a.webm").write_bytes(data)
    whole, warnings = read("a.webm")
    assert not warnings
    # The second hole takes a cluster's timestamp with it, and so the whole cluster.
    for start, most_lost_s in ((clusters[1] + 5000, 4), (clusters[1] - 1000, 4.5)):
        Path("a.webm").write_bytes(data[:start] + bytes(2000) + data[start + 2000 :])
        is_right, is_silent = compare(read("a.webm")[0], whole)
        assert 0 < 0.02 * is_silent.sum() < most_lost_s and 0.02 * (~is_right & ~is_silent).sum() < 0.3


def test_a_hole_in_a_variable_rate_mp3_has_its_true_length():
    # The hole lies in the quiet half, where the mean bit rate would make it far too short.
    sound = noise(20) * np.repeat([0.002, 1], 10 * RATE)
    soundfile.write("a.mp3", sound, RATE, bitrate_mode="VARIABLE", compression_level=0.3)
    whole, _ = read("a.mp3")
    overwrite("a.mp3", 6000, bytes(4096))
    samples, warnings = read("a.mp3")
    assert np.allclose(samples[12 * RATE : 19 * RATE], whole[12 * RATE : 19 * RATE], atol=1e-3) and warnings


@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "libmp3lame"), ("a.aac", "aac")])
def test_a_hole_where_there_are_no_timestamps_is_said_to_be_an_estimate(name, codec):
    write_media(name, Audio(noise(6), codec))
    overwrite(name, os.path.getsize(name) // 2, bytes(2000))
    (warning,) = read(name)[1]
    assert 2.5 < float(re.search(r"at ([\d.]+) s", warning)[1]) < 3.2 and "may be out of time" in warning


@pytest.mark.parametrize("name", ["a.ogg", "a.opus"])
def test_a_damaged_last_page_is_noticed(name):
    WRITERS[name](name, noise(4))
    overwrite(name, Path(name).read_bytes().rindex(b"OggS") + 100, bytes(8))
    samples, (warning,) = read(name)
    assert len(samples) < 3.9 * RATE and "says 4.0" in warning


def test_a_hole_in_a_later_link_of_a_chain_is_timed_from_the_start_of_the_file():
    soundfile.write("a.ogg", noise(10), RATE)
    part = Path("a.ogg").read_bytes()
    Path("a.ogg").write_bytes(2 * part)
    overwrite("a.ogg", len(part) * 3 // 2, bytes(100))
    samples, (warning,) = read("a.ogg")
    assert len(samples) == 20 * RATE and 13 < float(re.search(r"at ([\d.]+) s", warning)[1]) < 15


@pytest.mark.parametrize("past_index", [-10, 3000])
def test_a_fragmented_mp4_is_read_past_a_hole_or_says_how_much_is_left_out(past_index):
    write_media("a.mp4", Audio(noise(6), "aac"), options=FRAGMENTED)
    whole, _ = read("a.mp4")
    overwrite(
        "a.mp4", list(re.finditer(b"moof", Path("a.mp4").read_bytes()))[2].start() + past_index, bytes(900)
    )
    samples, (warning,) = read("a.mp4")
    if past_index > 0:
        assert len(samples) == len(whole) and "damaged or missing" in warning
    else:  # FFmpeg stops where a fragment's index is lost.
        lost_percent = int(re.search(r"its last (\d+)% is left out", warning)[1])
        assert lost_percent == pytest.approx(100 * (1 - len(samples) / len(whole)), abs=3)
    assert compare(samples, whole)[0][-40:-5].all()


@pytest.mark.parametrize("past_index", [-2, 2, 10, 40, 100, 1000])
def test_a_fragmented_mp4_may_be_cut_anywhere(past_index):
    write_media("a.mp4", Audio(noise(6), "aac"), options=FRAGMENTED)
    os.truncate("a.mp4", list(re.finditer(b"moof", Path("a.mp4").read_bytes()))[3].start() + past_index)
    samples, (warning,) = read("a.mp4")
    assert 3 <= len(samples) / RATE < 3.5 and "cut off" in warning


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.webm", "libopus", {"live": "1"}),
        ("a.avi", "pcm_s16le", {}),
        ("a.aac", "aac", {}),
        ("a.wav", "libmp3lame", {}),
    ],
)
def test_a_cut_is_noticed_where_no_length_shows_it(name, codec, options):
    write_media(name, Audio(noise(6), codec), options=options)
    assert not read(name)[1]
    os.truncate(name, os.path.getsize(name) // 2 | 1)
    samples, (warning,) = read(name)
    assert 2.5 < len(samples) / RATE < 3.2 and "cut off" in warning


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        *(("WAV", subtype) for subtype in ("IMA_ADPCM", "MS_ADPCM", "PCM_16")),
        *((container, "PCM_16") for container in ("AIFF", "CAF", "AU", "W64", "RF64")),
        ("AIFF", "FLOAT"),
        ("CAF", "PCM_24"),
        ("AU", "ULAW"),
        ("W64", "IMA_ADPCM"),
    ],
)
@pytest.mark.parametrize("updated_s", [0, 1])
@pytest.mark.parametrize("channels", [1, 2])
def test_a_recorder_that_died_loses_nothing(container, subtype, updated_s, channels):
    """The header is the one that a recording of `updated_s` has, and the sound is that of a longer one."""
    sound = noise(5, channels)
    for name, length in (("early", updated_s * RATE), ("whole", len(sound))):
        soundfile.write(name, sound[:length], RATE, subtype, format=container)
    soundfile.write("empty", sound[:0], RATE, subtype, format=container)
    header_bytes = os.path.getsize("empty")
    Path("a").write_bytes(
        Path("early").read_bytes()[:header_bytes] + Path("whole").read_bytes()[header_bytes:]
    )
    assert not read("whole")[1]
    samples, (warning,) = read("a")
    assert np.array_equal(samples, soundfile.read("whole", dtype="float32", always_2d=True)[0])
    assert ("says 1.0" if updated_s else "gives no length") in warning and "holds 5.0" in warning


@pytest.mark.parametrize(("container", "marker", "offset"), [("CAF", b"data", 4), ("AU", b".snd", 8)])
def test_a_length_that_is_marked_as_unknown(container, marker, offset):
    soundfile.write("a", noise(2), RATE, format=container)
    whole, _ = read("a")
    overwrite("a", Path("a").read_bytes().index(marker) + offset, b"\xff" * (12 - offset))
    samples, (warning,) = read("a")
    assert np.array_equal(samples, whole) and "gives no length" in warning


def test_a_wav_file_that_has_outgrown_its_header_is_read_past_4_gb():
    soundfile.write("a.wav", noise(1), RATE)
    try:
        os.truncate("a.wav", 44 + 5 * 2**30)  # Leaves a hole, which takes no room on disk.
        with SoundReader(Path("a.wav")) as reader:
            assert reader.frames == 5 * 2**29
            assert np.allclose(next(reader.blocks())[:RATE, 0], noise(1), atol=1e-4)
    finally:
        os.remove("a.wav")


@pytest.mark.parametrize("top_byte", ["sign", "zero"])
def test_24_bits_in_the_low_end_of_4_bytes(top_byte):
    codes = np.array([-(2**23), -96, 1, 23053, 2**23 - 1], "<i4")
    soundfile.write("a.wav", codes if top_byte == "sign" else codes & 0xFFFFFF, RATE, "PCM_32")
    overwrite("a.wav", 34, struct.pack("<H", 24))
    samples, warnings = read("a.wav")
    assert list(samples[:, 0] * 2**23) == list(codes) and not warnings


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "flac"), ("a.webm", "libopus"), ("a.m4a", "alac")])
@pytest.mark.parametrize("gap_s", [0.005, 0.02, 0.08])
def test_a_short_gap_in_the_timestamps_is_silence(name, codec, gap_s):
    write_media(name, Audio(noise(6), codec))
    whole, _ = read(name)
    write_media(name, Audio(noise(6), codec, gap=(3, gap_s)))
    samples, (warning,) = read(name)
    assert len(samples) - len(whole) == pytest.approx(gap_s * RATE, abs=0.001 * RATE)
    assert f"{gap_s:.3f} s of its audio" in warning


@pytest.mark.parametrize(("jitter_s", "drift"), [(0, 0), (0.004, 0), (0.015, 0), (0, 3e-4), (0.004, -3e-4)])
@pytest.mark.parametrize("lost", [[], [700, 701, 702], [300, 301, 305, 306, 2000, 2001]])
def test_lost_packets_are_told_from_jitter_and_drift(jitter_s, drift, lost):
    times_s = 0.02 * np.arange(3000) * (1 + drift) + np.random.default_rng(0).uniform(0, jitter_s, 3000)
    spans = [Span("sound", 0.02, round(time_s, 3)) for time_s in np.delete(times_s, lost)]
    gaps_s = [span.duration_s for span in with_gaps(spans, spans[0].time_s, 0.001) if not span.sound]
    assert sum(gaps_s) == pytest.approx(0.02 * len(lost), abs=jitter_s + 0.002 if lost else 0)


@pytest.mark.parametrize("place", [50, 99])
@pytest.mark.parametrize("wild_s", [-9000, 9000])
def test_one_wild_timestamp_is_no_gap(place, wild_s):
    spans = [Span("sound", 0.02, 0.02 * index + wild_s * (index == place)) for index in range(100)]
    assert list(with_gaps(spans, 0, 0.001)) == spans


def test_a_fragmented_mp4_that_delays_its_sound_is_not_damaged():
    write_media("a.mp4", Audio(noise(2), "aac", gap=(0, 0.1)), options=FRAGMENTED)
    samples, warnings = read("a.mp4")
    assert len(samples) > 2.1 * RATE and not warnings


@pytest.mark.parametrize("name", ["a.mkv", "a.m4a"])
def test_a_title_that_is_not_utf_8_does_no_harm(name):
    write_media(name, Audio(noise(1), "aac"), tags={"title": "cafe"})
    Path(name).write_bytes(Path(name).read_bytes().replace(b"cafe", b"caf\xe9"))
    samples, warnings = read(name)
    assert len(samples) >= RATE and not warnings


@pytest.mark.parametrize("name", ["a.pcm", "a.RAW", "a.bin"])
def test_raw_samples_are_pointed_to_pipe(name):
    Path(name).write_bytes((noise(2) * 32768).astype("<i2").tobytes())
    with pytest.raises(InputError, match="echocanceller pipe"):
        read(name)


def test_a_wav_file_under_a_raw_name_is_read():
    soundfile.write("a.pcm", noise(1), RATE, format="WAV")
    assert len(read("a.pcm")[0]) == RATE


def test_without_pyav_the_message_says_what_to_install(monkeypatch):
    write_media("a.m4a", Audio(noise(1), "aac"))
    soundfile.write("a.flac", noise(1), RATE)
    monkeypatch.setitem(sys.modules, av.__name__, None)
    for name in ("a.m4a", "a.flac"):
        with pytest.raises(InputError, match=f"{name}: .* pip install av"):
            read(name)


@pytest.mark.parametrize("bits", [16, 24, 32])
@pytest.mark.parametrize("subtype", ["FLOAT", "DOUBLE"])
def test_floats_at_an_integer_scale_are_brought_to_full_scale(call, bits, subtype):
    sound = np.r_[np.zeros(20 * RATE), call.reference]
    soundfile.write("a.wav", sound * 2 ** (bits - 1), RATE, subtype)
    samples, (warning,) = read("a.wav")
    assert np.allclose(samples[:, 0], sound) and f"int{bits}'s scale" in warning


def test_loud_floats_and_glitches_are_no_scale(call):
    sound = 10 * call.reference / np.abs(call.reference).max()
    sound[1000:1100] = 30000
    soundfile.write("a.wav", sound, RATE, "FLOAT")
    samples, warnings = read("a.wav")
    assert np.array_equal(samples[:, 0], sound) and not warnings
