import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.story import DEMO, SAMPLE_RATE, tell, tell_with_two_microphones
from tests.engine.calls import voice_db

ROOT = Path(__file__).parents[2]


def power_db(samples):
    return 10 * np.log10(np.mean(samples**2))


def test_the_demo_removes_the_echo_and_keeps_the_voice(cli):
    result = cli("demo", "--json")
    assert all(scene.caption in result.stderr for scene in DEMO)
    before, after = (soundfile.read(result.summary[name])[0] for name in ("before", "after"))
    story = tell()
    _, both, near, moved = (round(start_s * SAMPLE_RATE) for start_s in story.starts_s)
    for learned in (slice(both // 2, both), slice((moved + len(before)) // 2, None)):
        assert power_db(before[learned]) - power_db(after[learned]) > 25
    assert power_db(after[both:near]) == pytest.approx(power_db(story.near[both:near]), abs=2)
    assert np.corrcoef(after[both:near], story.near[both:near])[0, 1] > 0.8


def test_two_microphones_leave_less_around_the_voice_than_one(cli):
    summary, story = cli("demo", "--microphones", 2, "--json").summary, tell_with_two_microphones()
    one, two = (soundfile.read(summary[name])[0] for name in ("one_microphone", "after"))
    both_s = story.starts_s[1]
    assert summary["microphones"] == ["in-use", "in-use"]
    assert voice_db(story.near, two, both_s) > voice_db(story.near, one, both_s) + 2


def test_the_closing_figure_is_what_the_demo_showed(cli):
    result = cli("demo")
    shown_db = np.array(re.findall(r" far  .*ERLE (\d+) dB \(filter (\d+) dB", result.stderr), float)
    closing_db = re.search(r"ERLE +([\d.]+) dB \(the filter alone ([\d.]+) dB", result.stdout).groups()
    assert len(shown_db) > 10
    assert np.array(closing_db, float) == pytest.approx(np.median(shown_db, axis=0), abs=2)


def test_q_ends_the_demo_and_typing_does_not_mark_the_screen():
    window, terminal = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "echocanceller", "demo"]
    env = os.environ | {"PYTHONPATH": str(ROOT), "TERM": "xterm"}
    with subprocess.Popen(command, env=env, stdin=terminal, stdout=terminal, stderr=terminal) as demo:
        os.close(terminal)
        shown = b""
        while b"Levels" not in shown:
            shown += os.read(window, 4096)
        os.write(window, b"zzzq")
        with contextlib.suppress(OSError):  # Linux says so when the other end has closed.
            while more := os.read(window, 4096):
                shown += more
    os.close(window)
    assert demo.returncode == 130
    assert b"zzz" not in shown


def test_a_room_has_the_delay_gain_and_decay_asked_for():
    response = room_response(16000, seed=5, rt60_s=0.4, delay_ms=25, gain_db=-10)
    assert np.abs(response).argmax() == 400
    assert 10 * np.log10(np.sum(response**2)) == pytest.approx(-10, abs=0.01)
    # Schroeder's backward integral, in the octave around 1 kHz.
    spectrum, hertz = np.fft.rfft(response, 2**15), np.fft.rfftfreq(2**15, 1 / 16000)
    band = np.fft.irfft(spectrum * np.exp(-(((hertz - 1000) / 300) ** 2)))[: len(response)]
    decay_db = 10 * np.log10(np.cumsum(band[::-1] ** 2)[::-1])
    assert 60 * 0.15 / (decay_db[1200] - decay_db[3600]) == pytest.approx(0.4, rel=0.2)
    assert np.array_equal(room_response(16000, seed=5), room_response(16000, seed=5))
    assert not np.allclose(room_response(16000, seed=5), room_response(16000, seed=6), atol=1e-3)


def test_convolve_matches_numpy():
    signal, response = np.split(np.random.default_rng(0).standard_normal(5100), [5000])
    assert np.allclose(convolve(signal, response), np.convolve(signal, response)[:5000], atol=1e-4)


def test_the_recordings_stay_under_2_mb():
    assert sum(path.stat().st_size for path in (ROOT / "recordings").iterdir() if path.is_file()) < 2_000_000


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numba", "numpy", "pydantic"}),
        (["config", "check", "nlms"], {"numba", "numpy"}),
        (["replay", "recordings"], {"matplotlib", "sounddevice"}),
    ],
)
def test_commands_import_only_what_they_need(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "echocanceller", *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted
