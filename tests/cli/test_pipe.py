"""`echocanceller pipe`, as a process between real pipes."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import numpy as np
import pytest
import soundfile

from echocanceller import EchoCanceller
from tests.integrations.examples import example

COMMAND = [sys.executable, "-m", "echocanceller", "pipe", "--rate", "16000"]


@pytest.fixture(scope="module")
def frames(call):
    EchoCanceller(call.rate)  # Compiled here, so that the command has nothing to say.
    return (np.stack([call.mic, call.reference], axis=1) * 16000).astype("<i2")


def expected(frames, config=None):
    canceller = EchoCanceller(16000, config, reference_channels=frames.shape[1] - 1)
    return canceller.process(frames[:, 0], frames[:, 1:]).tobytes()


def test_a_frame_may_start_with_several_channels_of_the_microphone(frames):
    wide = np.c_[frames[:16000, 0], np.roll(frames[:16000, 0], 2), frames[:16000, 1]]
    out = EchoCanceller(16000).process(wide[:, :2], wide[:, 2])
    assert subprocess.check_output([*COMMAND, "--mic-channels", "2"], input=wide.tobytes()) == out.tobytes()


def test_each_frame_is_answered_before_the_next_is_sent_however_the_bytes_are_cut(frames):
    data, sent, out = frames[:8000].tobytes(), 0, b""
    with (
        ThreadPoolExecutor(1) as reader,
        subprocess.Popen(COMMAND, stdin=PIPE, stdout=PIPE, stderr=PIPE) as process,
    ):
        try:
            for size in [1, 2, 1, 640, 7, 3001, *[640] * 45]:
                process.stdin.write(data[sent : sent + size])
                process.stdin.flush()
                sent = min(sent + size, len(data))
                out += reader.submit(process.stdout.read, sent // 4 * 2 - len(out)).result(timeout=60)
        finally:
            process.stdin.close()
        assert (process.stdout.read(), process.stderr.read(), process.wait()) == (b"", b"", 0)
    assert out == expected(frames[:8000])


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
def test_the_example_with_sox(pair, removed_db):
    script = f'echocanceller() {{ "$0" -m echocanceller "$@"; }}; set -o pipefail; {example("A pipe")}'
    subprocess.run(["bash", "-c", script, sys.executable], check=True)
    assert soundfile.info("clean.wav").frames == soundfile.info("mic.wav").frames
    assert removed_db("mic.wav", "clean.wav") > 40


def test_a_stereo_reference_and_a_preset(frames):
    three = np.column_stack([frames, frames[::-1, 1]])
    options = ["--reference-channels", "2", "--config", "voice-agent"]
    assert subprocess.check_output([*COMMAND, *options], input=three.tobytes()) == expected(
        three, "voice-agent"
    )


def test_a_torn_last_frame_is_named_and_all_before_it_is_written(frames):
    result = subprocess.run(COMMAND, input=frames[:1000].tobytes() + bytes(3), capture_output=True)
    assert (result.returncode, result.stdout) == (2, expected(frames[:1000]))
    assert b"torn frame: 3 of its 4 bytes came, after 1000 whole frames" in result.stderr


def test_it_ends_quietly_when_its_reader_goes(frames, tmp_path):
    (tmp_path / "in.raw").write_bytes(frames.tobytes())
    with (
        open("in.raw", "rb") as source,
        subprocess.Popen(COMMAND, stdin=source, stdout=PIPE, stderr=PIPE) as process,
    ):
        process.stdout.read(100)
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_wav_file_is_not_taken_for_samples(pair):
    with open(pair[0], "rb") as source:
        result = subprocess.run(COMMAND, stdin=source, capture_output=True)
    assert (result.returncode, result.stdout) == (2, b"")
    assert b"is a WAV file" in result.stderr


def test_it_does_not_wait_on_a_terminal():
    keyboard, terminal = pytest.importorskip("pty").openpty()
    result = subprocess.run(COMMAND, stdin=terminal, capture_output=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert result.returncode == 2
    assert b"terminal" in result.stderr
