"""`record=`, `name=` and `on_problem=` of `EchoCanceller`."""

import gc
import logging
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from echocanceller import EchoCanceller, InputError, ProblemCause
from echocanceller.recording.wav_writer import WavWriter
from tests.engine.calls import RATE, echo, ratio_db, speech

ROOT = Path(__file__).parents[2]


def read(path):
    return soundfile.read(path, dtype="float32")[0]


def stream(canceller, mic, reference=None):
    """Through one buffer, which the caller reuses, as it does the result."""
    buffer, outs = np.zeros(320, np.float32), []
    for start in range(0, len(mic), 320):
        buffer[:] = mic[start : start + 320]
        out = canceller.process(buffer, None if reference is None else reference[start : start + 320])
        outs.append(out.copy())
        out[:] = 1
    return np.concatenate(outs)


@pytest.mark.parametrize("way", ["paired", "stereo", "queued at another rate"])
def test_replay_gives_the_same_output(cli, way):
    far = speech("far", 4)
    mic = echo(far) + speech("near", 4) * (np.arange(len(far)) > 3 * RATE)
    options = {"stereo": {"reference_channels": 2}, "queued at another rate": {"reference_rate": 24000}}
    canceller = EchoCanceller(RATE, "voice-agent", record="calls/17", **options.get(way, {}))
    if way == "queued at another rate":
        canceller.queue_reference(soxr.resample(far, RATE, 24000))
    out = stream(canceller, mic, {"paired": far, "stereo": np.c_[far, 0.5 * far]}.get(way))
    canceller.close()

    cli("replay", "calls/17", "-o", "again.wav", "--report", "report.html")
    recorded, again = read("calls/17/out.wav"), read("again.wav")
    heard = np.trim_zeros(recorded, "b")
    assert len(recorded) == len(again) == len(mic)
    assert len(heard) > len(mic) - 0.04 * RATE
    assert np.array_equal(heard, out[-len(heard) :])
    assert np.array_equal(heard, again[: len(heard)])
    assert ratio_db(mic, heard, 1.5, 3) > 40
    assert Path("report.html").stat().st_size > 10_000


def test_the_limit_ends_the_recording_and_not_the_stream(cli, call, caplog):
    canceller = EchoCanceller(RATE, name="call-17", record="take", record_limit_mb=0.5)
    out = stream(canceller, call.mic, call.reference)
    canceller.close()
    assert 490_000 < sum(path.stat().st_size for path in Path("take").iterdir()) <= 500_000
    assert np.array_equal(out, stream(EchoCanceller(RATE), call.mic, call.reference))
    assert caplog.text.count("[call-17] The recording has stopped") == caplog.text.count("0.5 MB") == 1
    assert cli("replay", "take", "--json").summary["duration_s"] == pytest.approx(2.6, abs=0.05)


FULL_DISK = """
import resource, signal, sys, numpy as np, echocanceller
echocanceller.EchoCanceller(16000)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
canceller = echocanceller.EchoCanceller(16000, record="take")
for _ in range(300):
    canceller.process(np.full(320, 0.01), np.zeros(320))
print(canceller.stats.time_s)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("room_bytes", [0, 100_000])
def test_a_full_disk_never_ends_the_stream(room_bytes):
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-c", FULL_DISK, str(room_bytes)]
    result = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(6, abs=0.02)
    assert result.stderr.count("The recording has stopped") == result.stderr.count("cannot write") == 1


def test_a_disk_that_hangs_does_not_hold_up_the_stream(call, monkeypatch):
    disk_is_back, write = threading.Event(), WavWriter.write
    monkeypatch.setattr(WavWriter, "write", lambda *arguments: disk_is_back.wait(60) and write(*arguments))
    canceller = EchoCanceller(RATE, record="take")
    stream(canceller, call.mic, call.reference)
    assert len(read("take/mic.wav")) == 0
    disk_is_back.set()
    canceller.close()
    assert np.array_equal(read("take/mic.wav"), call.mic)


@pytest.mark.parametrize("way", ["paired", "queued", "reconfigured and reset", "with a problem"])
def test_a_canceller_that_is_dropped_finishes_its_recording_at_once(call, way, request):
    gc.disable()  # The collector would hide a reference cycle.
    request.addfinalizer(gc.enable)
    threads, told = set(threading.enumerate()), []
    canceller = EchoCanceller(RATE, record="take", on_problem=told.append)
    if way == "reconfigured and reset":
        canceller.reconfigure("low-cpu")
        canceller.reset()
    if way == "queued":
        canceller.queue_reference(call.reference)
    gain = 100 if way == "with a problem" else 1
    canceller.process(np.clip(gain * call.mic, -1, 1), None if way == "queued" else call.reference)
    del canceller
    assert set(threading.enumerate()) <= threads
    assert len(read("take/out.wav")) == len(call.mic)
    assert bool(told) == (way == "with a problem")


def test_mistakes_are_refused_and_nothing_is_replaced():
    EchoCanceller(RATE, record="take").close()
    for arguments, cause in [
        ({"record": "take"}, "already holds mic.wav"),
        ({"record": "take/mic.wav/17"}, "is a file"),
        ({"record": True}, "path of a folder"),
        ({"record": "other", "record_limit_mb": 0}, "above 0"),
        ({"on_problem": "alert"}, "must be a function"),
    ]:
        with pytest.raises(InputError, match=cause):
            EchoCanceller(RATE, **arguments)
    assert os.listdir() == ["take"]


def test_the_name_is_in_every_line_and_a_failing_callback_ends_nothing(caplog):
    def alert(problem):
        causes.append(problem.cause)
        raise OSError("the pager is down")

    caplog.set_level(logging.INFO, "echocanceller.slips")
    far, causes = speech("far", 10), []
    canceller = EchoCanceller(RATE, name="100%s", on_problem=alert)
    canceller.queue_reference(far)
    stream(canceller, echo(far)[3 * RATE :])
    stream(canceller, np.ones(4 * RATE))
    assert causes.count(ProblemCause.MIC_CLIPS) == 1
    assert {record.name for record in caplog.records} == {"echocanceller.slips", "echocanceller.problem"}
    assert all(line.startswith("[100%s] ") for line in caplog.messages)
    assert {record.canceller for record in caplog.records} == {"100%s"}
    assert "the pager is down" in caplog.text
