"""Screen recordings: which tracks are taken, the video that comes out, and folders of them."""

import shlex
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from echocanceller.files.reading import SoundReader
from echocanceller.offline.pairs import find_inputs
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import ratio_db, voice_db
from tests.files.media import RATE, Audio, write_media

VOICE = load_speech("near", RATE, 6)


@pytest.fixture(scope="module")
def sounds(call):
    """The streamer talks for the first two seconds."""
    mic = call.mic / 2 + VOICE * (np.arange(len(VOICE)) < 2 * RATE)
    game = load_speech("far", RATE, 12)[6 * RATE :]
    mixes = {"mix": mic + call.reference, "quiet mix": mic / 8 + call.reference}
    return {"mic": mic, "desktop": call.reference, "game": game, "silence": 0 * mic, **mixes}


def record(name, sounds, *tracks, codec="aac"):
    """Each track is a key of `sounds`, and then perhaps a colon and its title."""
    parts = (track.partition(":") for track in tracks)
    write_media(name, *(Audio(sounds[key] / 2, codec, title=title) for key, _, title in parts), video=True)


@pytest.mark.parametrize(
    ("name", "tracks", "mic", "reference", "said"),
    [
        ("a.mkv", ["mix", "mic", "desktop"], 2, 3, "1 is a mix of tracks 2 and 3"),
        ("a.mkv", ["quiet mix:Track1", "mic:Track2", "desktop:Track3"], 2, 3, "is a mix of tracks 2 and 3"),
        ("a.mp4", ["mix", "silence", "mic", "desktop", "mix"], 3, 4, "2 is silent"),
        ("a.mp4", ["mix:Mic + Desktop", "desktop:Desktop Audio", "mic:Mic/Aux"], 3, 2, "by their titles"),
        ("a.mkv", ["mix", "desktop", "mic:my_mic2"], 3, 2, "since no other is left"),
    ],
)
def test_tracks_are_chosen_by_title_and_content(sounds, name, tracks, mic, reference, said):
    record(name, sounds, *tracks)
    (pair,) = find_inputs(Path(name), None).pairs
    assert (pair.mic.number + 1, pair.reference.number + 1) == (mic, reference)
    assert said in " ".join(pair.notes)


def test_untitled_tracks_in_the_other_order_are_told_by_their_echo(cli, sounds):
    record("a.mkv", sounds, "mix", "desktop", "mic")
    summary = cli("replay", "a.mkv", "-o", "out.wav", "--json").summary
    assert "track 3 is taken as the microphone and 2" in summary["notes"][0] and not summary["warnings"]
    assert summary["erle_db"] > 25


@pytest.mark.parametrize(
    "tracks",
    [["mix", "mic"], ["mix", "mic:Mic"], ["mix", "mix", "mix"], ["mic", "desktop", "game"], None],
    ids=str,
)
def test_an_unclear_file_is_refused_with_a_command_that_runs(cli, sounds, tracks):
    name = "my take.mkv" if tracks else "my take.wav"
    if tracks:
        record(name, sounds, *tracks)
    else:
        soundfile.write(name, np.c_[VOICE, 0.8 * VOICE], RATE)
    message = cli("replay", name, "-o", "out.wav", status=2).stderr
    assert not Path("out.wav").exists()
    cli(*shlex.split(message.split(": echocanceller ")[1].splitlines()[0]))


@pytest.mark.parametrize("later_samples", [-9, 3])
def test_a_stereo_microphone_is_not_taken_for_a_pair(cli, later_samples):
    hiss = np.random.default_rng(0).normal(0, 3e-4, (len(VOICE), 2))
    soundfile.write("a.wav", np.c_[np.roll(VOICE, later_samples), 0.7 * VOICE] + hiss, RATE)
    assert "--no-reference" in cli("replay", "a.wav", "-o", "out.wav", status=2).stderr
    assert [path.name for path in Path().iterdir()] == ["a.wav"]


def test_a_second_microphone_as_the_reference_is_warned_of(cli, room):
    soundfile.write("a.wav", np.roll(room(VOICE), 2), RATE)
    soundfile.write("b.wav", 0.8 * room(VOICE), RATE)
    assert cli("replay", "a.wav", "b.wav", "--json").summary["problem"]["cause"] == "reference-is-mic"


def packets(name, index):
    """The time and the bytes of each."""
    with av.open(name) as container:
        found = container.demux(container.streams[index])
        return [(float(packet.pts * packet.time_base), bytes(packet)) for packet in found if packet.size]


def track_of(name, number):
    """Its samples from the picture's start."""
    with SoundReader(Path(name), number) as reader:
        samples = np.concatenate(list(reader.blocks()))[:, 0]
    lead = round((reader.start_s - packets(name, 0)[0][0]) * reader.sample_rate)
    return np.r_[np.zeros(max(lead, 0)), samples[max(-lead, 0) :]]


def lag_s(sound, known):
    spectrum = np.fft.rfft(sound, 2**18) * np.fft.rfft(known, 2**18).conj()
    return (np.fft.fftshift(np.fft.irfft(spectrum)).argmax() - 2**17) / RATE


@pytest.mark.parametrize(
    ("source", "codec", "output"),
    [
        ("a.mkv", "aac", "b.mkv"),
        ("a.mkv", "aac", "b.mp4"),
        ("a.mp4", "aac", "b.mkv"),
        ("a.mkv", "flac", "b.mkv"),
    ],
)
def test_a_video_keeps_its_other_streams_and_gets_the_cleaned_track(cli, sounds, source, codec, output):
    record(source, sounds, "mix:All", "mic:Mic", "desktop:Desktop", codec=codec)
    assert "audio track 2. Players" in cli("replay", source, "-o", output).stderr
    for index in (0, 1, 3):
        assert [data for _, data in packets(output, index)] == [data for _, data in packets(source, index)]
    with SoundReader(Path(output)) as reader:
        assert reader.titles == ["All", "Mic", "Desktop"]
    before, after = (track_of(name, 1)[: len(VOICE)] for name in (source, output))
    assert ratio_db(before, after, 4) > 25
    assert abs(lag_s(after[: 2 * RATE], before[: 2 * RATE])) < 0.003


@pytest.mark.parametrize("clock_error", [-0.005, 0.002])
def test_the_new_track_follows_a_late_start_and_timestamps_that_drift(cli, clock_error):
    voice = load_speech("near", RATE, 20)
    write_media("a.mkv", Audio(voice, "aac", start_s=1.5, clock_error=clock_error), video=True)
    cli("replay", "a.mkv", "--no-reference", "-o", "b.mkv")

    def burst_time_s(name):
        """When the loudest sample of the last seconds is shown, by the timestamp of its own frame."""
        with av.open(name) as container:
            frames = [frame for frame in container.decode(audio=0) if frame.time > 17]
        loudest = max(frames, key=lambda frame: np.abs(frame.to_ndarray()).max())
        return loudest.time + np.abs(loudest.to_ndarray()).argmax() / RATE - packets(name, 0)[0][0]

    assert burst_time_s("b.mkv") == pytest.approx(burst_time_s("a.mkv"), abs=1 / 60)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["mic.wav", "ref.wav", "-o", "b.mkv"], "is no video"),
        (["a.mkv", "-o", "b.webm"], "write .mkv"),
        (["a.mkv", "-o", "b.mkv", "--bits", "16"], "leave out --bits"),
        (["a.mkv", "-o", "a.mkv"], "would overwrite"),
    ],
)
def test_a_video_that_cannot_be_written_is_refused(cli, pair, sounds, arguments, cause):
    record("a.mkv", sounds, "mic", "desktop")
    assert cause in cli("replay", *arguments, status=2).stderr
    assert len(list(Path().iterdir())) == 3


def test_a_folder_takes_files_that_hold_both_and_names_what_it_skips(cli, sounds):
    Path("in/more").mkdir(parents=True)
    for name in ("in/a.mkv", "in/a.mp4"):
        record(name, sounds, "mic", "desktop")
    record("in/unclear.mkv", sounds, "mix", "mix")
    soundfile.write("in/both.wav", np.c_[sounds["mic"], sounds["desktop"]], RATE)
    soundfile.write("in/jingle.wav", VOICE, RATE)
    soundfile.write("in/old_out.wav", np.c_[VOICE, VOICE], RATE)
    soundfile.write("in/intro.wav", np.c_[VOICE, VOICE], RATE)
    Path("in/notes.txt").write_text("")
    result = cli("replay", "in", "-o", "out", "--json", status=2)
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a.mkv_out.mkv",
        "a.mp4_out.mp4",
        "both_out.wav",
    ]
    skipped = {"intro.wav", "jingle.wav", "more", "notes.txt", "old_out.wav"}
    assert {each["name"] for each in result.summary["skipped"]} == skipped
    assert all(name in result.stderr for name in [*skipped, "unclear.mkv"])
    assert voice_db(VOICE, soundfile.read("out/both_out.wav")[0], 0, 2) > 5


@pytest.mark.parametrize(
    ("tracks", "arguments"),
    [
        (["mic", None], ["ref.wav"]),
        ([None, "mic"], ["--no-reference"]),
        (["mic", None, "desktop"], []),
    ],
    ids=str,
)
def test_a_track_that_cannot_be_decoded_does_not_stop_the_others(cli, sounds, tracks, arguments):
    """As an iPhone's Spatial Audio does not. Here it is ALAC under that codec's name."""
    soundfile.write("ref.wav", sounds["desktop"], RATE)
    audio = [Audio(sounds[key] / 2, "aac") if key else Audio(VOICE, "alac") for key in tracks]
    write_media("a.mov", *audio, video=True)
    Path("a.mov").write_bytes(Path("a.mov").read_bytes().replace(b"alac", b"apac"))
    summary = cli("replay", "a.mov", *arguments, "-o", "b.mov", "--json").summary
    assert "so that is left out" in summary["notes"][-1] and not summary["warnings"]
    assert "--no-reference" in arguments or summary["erle_db"] > 25
    with SoundReader(Path("b.mov")) as reader:
        assert reader.tracks == len(tracks) - 1
    number = tracks.index(None) + 1
    refusal = cli("replay", "a.mov", "ref.wav", "--mic-track", number, status=2).stderr
    assert f"track {number} is in an encoding" in refusal
