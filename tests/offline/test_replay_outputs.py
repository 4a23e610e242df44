import base64
import csv
import html
import io
import os
import re
import shutil
import signal
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller.errors import RunError
from echocanceller.files.output_file import choose_encoding, sound_output
from echocanceller.offline.plot_data import MAX_ROWS, DecimatedSeries
from tests.files.disk import room_on_disk
from tests.files.media import Audio, write_media


@pytest.mark.parametrize("option", ["-o", "--metrics", "--report"])
def test_an_input_is_never_overwritten(cli, pair, option):
    os.symlink("ref.wav", "link.wav")
    os.link("mic.wav", "twin.wav")
    Path("my.yaml").write_text("")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    # Wine reports a symbolic link as made, and makes none.
    links = ["twin.wav", *(["link.wav"] if os.path.lexists("link.wav") else [])]
    for name in ("mic.wav", "./ref.wav", *links, "my.yaml"):
        assert "would overwrite" in cli("replay", *pair, "-c", "my.yaml", option, name, status=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "nowhere/out.wav"], "no folder nowhere"),
        (["-o", "out.xyz"], "must end in"),
        (["-o", "out.mp3", "--rate", 96000], "cannot hold 96000 Hz"),
        (["-o", "out.flac", "--bits", "float"], "cannot hold"),
        (["-o", "out.wav", "--metrics", "out.wav"], "two outputs"),
        (["--plot", "out.doc"], "must end in"),
        (["--mic-channel", 2], "has no channel 2"),
        (["--set", "tail"], "KEY=VALUE"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(cli, pair, options, cause):
    assert cause in cli("replay", *pair, *options, status=2).stderr
    assert sorted(os.listdir()) == ["mic.wav", "ref.wav"]


def test_rate_and_depth_can_be_chosen(cli, pair):
    cli("replay", *pair, "-o", "out.flac", "--rate", 44100, "--bits", 16)
    info = soundfile.info("out.flac")
    assert (info.samplerate, info.subtype, info.frames) == (44100, "PCM_16", 6 * 44100)
    assert "The output has 24 bits" in cli("replay", *pair, "-o", "out.flac").stderr


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "ULAW"])
def test_integer_output_clips_and_keeps_silence(subtype):
    with sound_output(Path("a.wav"), choose_encoding(Path("a.wav"), 8000, subtype), 8000) as output:
        output.write(np.array([1.5, -1.5, -1e-9], np.float32))
    high, low, silence = soundfile.read("a.wav")[0]
    assert high > 0.97 and low < -0.97 and silence == 0


def test_a_long_wav_becomes_rf64():
    assert choose_encoding(Path("a.wav"), 48000, "FLOAT", duration_s=6 * 3600).container == "WAV"
    assert choose_encoding(Path("a.wav"), 48000, "FLOAT", duration_s=7 * 3600).container == "RF64"


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.ogg", "out.mp3"])
@pytest.mark.parametrize("missing", [0.5, 0.005])
def test_a_full_disk_is_an_error_and_spares_the_older_file(call, name, missing):
    def write():
        with sound_output(Path(name), choose_encoding(Path(name), call.rate, "PCM_16"), call.rate) as output:
            for block in np.split(call.mic, 6):
                output.write(block)

    write()
    older = Path(name).read_bytes()
    with (
        pytest.raises(RunError, match=f"{name}: cannot write"),
        room_on_disk(int(len(older) * (1 - missing))),
    ):
        write()
    assert os.listdir() == [name]
    assert Path(name).read_bytes() == older


def test_an_interrupt_leaves_no_output(cli, pair, monkeypatch):
    def press_ctrl_c(_):
        assert list(Path().glob("out.wav.*.part")) and not Path("out.wav").exists()
        raise KeyboardInterrupt

    monkeypatch.setattr(time, "sleep", press_ctrl_c)
    cli("replay", *pair, "-o", "out.wav", "--metrics", "out.csv", "--realtime", status=130)
    assert sorted(os.listdir()) == ["mic.wav", "ref.wav"]


@pytest.mark.skipif(os.name != "posix", reason="needs Unix signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_signal_to_end_leaves_no_output_unless_it_is_ignored(cli, pair, monkeypatch, name):
    number = getattr(signal, name)
    monkeypatch.setattr(time, "sleep", lambda _: signal.raise_signal(number))
    before = signal.signal(number, lambda *_: pytest.fail("the command let the signal pass"))
    try:
        cli("replay", *pair, "-o", "out.wav", "--metrics", "out.csv", "--realtime", status=130)
        assert sorted(os.listdir()) == ["mic.wav", "ref.wav"]
        signal.signal(number, signal.SIG_IGN)
        cli("replay", *pair, "-o", "out.wav", "--realtime")
    finally:
        signal.signal(number, before)


@pytest.mark.skipif(os.name != "posix", reason="needs Unix file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_output_keeps_its_mode(cli, pair, monkeypatch, mode):
    for name in ("out.wav", "out.csv"):
        Path(name).touch()
        os.chmod(name, mode)
    meanwhile = set()
    monkeypatch.setattr(time, "sleep", lambda _: meanwhile.update(modes("*.part")))
    cli("replay", *pair, "-o", "out.wav", "--metrics", "out.csv", "--realtime")
    assert meanwhile == modes("out.*") == {mode} and os.path.getsize("out.wav")


def modes(pattern):
    return {path.stat().st_mode & 0o777 for path in Path().glob(pattern)}


def test_realtime_waits_for_the_clock_under_the_dashboard(cli, pair, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda wait_s: clock.append(clock.pop() + wait_s))
    assert "ERLE" in cli("replay", *pair, "--realtime").stderr
    assert clock[0] == pytest.approx(6)


def test_metrics_follow_the_signals(cli, pair, call):
    cli("replay", *pair, "--metrics", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [float(row["time_s"]) for row in rows] == pytest.approx(np.arange(1, 61) / 10)
    mean_power = np.mean([10 ** (float(row["mic_dbfs"]) / 10) for row in rows])
    assert 10 * np.log10(mean_power / np.mean(call.mic**2)) == pytest.approx(0, abs=1.5)
    assert float(rows[-1]["delay_ms"]) == pytest.approx(60, abs=4)
    assert not any(row["talk_state"] == "near" for row in rows if row["erle_db"])
    assert any(row["erle_db"] for row in rows)


def test_the_report_is_self_contained_and_plays_the_output(cli, pair):
    # Windows allows neither angle brackets nor a backslash in a name.
    name = "a&b $_$ 会議.wav" if os.name == "nt" else "<img src=x onerror=alert(1)> $\\frac$ 会議.wav"
    shutil.copy("mic.wav", name)
    cli("replay", name, "ref.wav", "-o", "out.wav", "--report", "out.html", "--plot", "out.png", "-c", "nlms")
    page = Path("out.html").read_text(encoding="utf-8")
    assert Path(name).stem not in page and html.escape(Path(name).stem) in page
    assert "algorithm: nlms" in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    _, before, after, _, figure = (base64.b64decode(link.partition(",")[2]) for link in links)
    assert figure == Path("out.png").read_bytes() and figure.startswith(b"\x89PNG")
    for player, path in ((before, "mic.wav"), (after, "out.wav")):
        assert np.allclose(soundfile.read(io.BytesIO(player))[0], soundfile.read(path)[0], atol=1e-4)


def test_a_single_sample_can_be_replayed_and_drawn(cli):
    soundfile.write("both.wav", [[0.1, 0.1]], 44100)
    assert "too short" in cli("replay", "both.wav", "-o", "out.wav", "--report", "out.html").stderr
    assert soundfile.info("out.wav").frames == 1


def test_thinning_keeps_the_means_of_equal_stretches():
    thinned = DecimatedSeries(2)
    for n in range(3 * MAX_ROWS):
        thinned.add(np.array([n, n if n % 4 == 0 else np.nan]))
    firsts = np.arange(0, 3 * MAX_ROWS, 4)
    assert np.array_equal(thinned.rows, np.stack([firsts + 1.5, firsts], 1))


def test_memory_does_not_grow_with_length(cli, call):
    def peak_bytes(repeats):
        soundfile.write("both.wav", np.tile(np.stack([call.mic, call.reference], 1), (repeats, 1)), call.rate)
        tracemalloc.start()
        cli("replay", "both.wav", "-o", "out.wav", "--offset", 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1)  # Imports and compiling count once.
    # The search for slips keeps up to half a minute. The extra minute is 3.8 MB a signal.
    assert peak_bytes(17) - peak_bytes(7) < 500_000


@pytest.mark.parametrize(
    "words", ["replay --report", "replay --metrics", "compare --save", "predict --save-filters"]
)
def test_a_recording_taken_for_an_options_value_is_not_lost(cli, pair, call, words):
    soundfile.write("ref.wav", np.stack([call.reference] * 2, axis=1), call.rate)
    before = Path("mic.wav").read_bytes()
    assert "writes no sound" in cli(*words.split(), *pair, status=2).stderr
    assert Path("mic.wav").read_bytes() == before


def test_a_pyav_that_would_lose_the_picture_is_named(cli, call, monkeypatch):
    write_media("take.mkv", Audio(call.mic, "flac"), Audio(call.reference, "flac"))
    monkeypatch.setattr("av.__version__", "14.0.0")
    result = cli("replay", "take.mkv", "--mic-track", 1, "--reference-track", 2, "-o", "clean.mkv", status=2)
    assert "needs PyAV 14.2" in result.stderr and not Path("clean.mkv").exists()
