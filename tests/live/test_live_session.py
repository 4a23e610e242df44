"""LiveSession on a real sound server."""

import asyncio
import ctypes
import os
import queue
import resource
import select
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest

from echocanceller import InputError, LiveSession, RunError
from echocanceller.audio.portaudio import library
from echocanceller.live import graph_controller
from echocanceller.live.canceller import PumpedCanceller
from echocanceller.live.server_watch import ServerWatch
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.live_process import ROOT
from tests.live.sound_server import wait_for
from tests.live.stalls import assert_unless_stalled


@pytest.fixture
def new_session(server, monkeypatch):
    for name in ("PULSE_SINK", "PULSE_SOURCE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PULSE_SERVER", server.env["PULSE_SERVER"])
    library.rescan()
    return lambda **options: LiveSession(16000, buffer_ms=150, **options)


@pytest.fixture(params=["libpulse", "PortAudio"])
def either_driver(request, monkeypatch):
    """PortAudio's is the one that Windows and macOS get."""
    if request.param == "PortAudio":
        monkeypatch.setattr(graph_controller, "libpulse", lambda: None)


@pytest.mark.parametrize(("channels", "expected"), [((), 0.15), ((3,), 0.3), ((1, 4), 0.25)])
def test_the_microphones_channels_are_mixed_as_asked(server, new_session, either_driver, channels, expected):
    layout = "channel_map=front-left,front-right,rear-left,rear-right"  # As ALSA's devices have.
    server.pactl("load-module", "module-null-sink", "sink_name=array", "channels=4", layout, "norewinds=1")
    tone = np.sin(2 * np.pi * 440 * np.arange(15 * 48000) / 48000)
    np.outer(tone, [0.1, 0.2, 0.3, 0.4]).astype(np.float32).tofile(server.folder / "tone.raw")
    form = ["--raw", "--format=float32le", "--rate=48000", "--channels=4", "--no-remap", "--latency-msec=200"]
    server.spawn(["paplay", "--device=array", *form, server.folder / "tone.raw"])
    with new_session(input_device="array.monitor", mic_channels=channels) as session:
        peaks = [np.abs(block).max() for block in islice(session, 100)]
    assert np.median(peaks) == pytest.approx(expected, rel=0.03)


def test_plays_chunks_cancels_their_echo_and_stops_at_once(server, new_session, either_driver, ear):
    server.start_room()
    speech = (load_speech("far", 24000, 61) * 32767).astype(np.int16)
    speakers = ear("speaker.monitor")
    with new_session() as session:
        for chunk in np.split(speech[:24000], [1, 8, 500, 501, 9000]):
            session.play(chunk.tobytes(), 24000)
        session.play(speech, 24000)
        with pytest.raises(queue.Full):
            session.play(speech, 24000, block=False)
        with pytest.raises(InputError, match="has 3 bytes"):
            session.play(bytes(3))

        def cancelled():
            second = np.stack(list(islice(session, 100)))
            assert (second.shape, second.dtype) == ((100, 160), np.float32)
            return session.stats.delay_ms and level_db(speakers()[-16000:]) - 35 > level_db(second)

        wait_for(cancelled, "the echo to go", 40)
        assert session.queued_s > 10
        session.stop_playback()
        assert session.queued_s == 0
        wait_for(lambda: not speakers()[-4000:].any(), "silence", 8)
    with pytest.raises(RunError, match="not open"):
        session.read()


def test_the_audio_does_not_wait_for_the_gil(new_session, either_driver, ear):
    speakers = ear("speaker.monitor")
    with new_session() as session:
        session.play(np.full(20 * 48000, 0.1, np.float32), 48000)
        wait_for(lambda: speakers()[-16000:].min(initial=1) > 0.05 and speakers().any(), "a steady sound")

        def has_no_gap():
            start = len(speakers())
            ctypes.PyDLL(None).usleep(300_000)  # Twice the buffer, and with the GIL held.
            wait_for(lambda: len(speakers()) > start + 16000, "another second")
            return speakers()[start:].min() > 0.05

        assert_unless_stalled(has_no_gap, buffer_s=0.1)


def test_at_most_one_thread_is_real_time_and_only_under_a_limit(new_session):
    with new_session() as session:
        session.read()
        policies = [os.sched_getscheduler(int(task)) for task in os.listdir("/proc/self/task")]
    assert sum(policy & ~os.SCHED_RESET_ON_FORK != os.SCHED_OTHER for policy in policies) <= 1
    assert os.sched_getscheduler(0) == os.SCHED_OTHER
    assert 0 <= resource.getrlimit(resource.RLIMIT_RTTIME)[1] <= 200_000


def test_reads_with_asyncio_and_reports_a_lost_device(server, new_session):
    async def listen():
        async with new_session() as session:
            async for block in session:
                assert len(block) == 160
                break
            server.unplug("mic")
            await asyncio.to_thread(wait_for, lambda: session.problem, "the loss to be noticed")
            assert "Desk Microphone" in session.problem
            with pytest.raises(TimeoutError):
                while True:
                    await asyncio.wait_for(session.read_async(), 0.2)
            server.plug_mic()
            return await asyncio.wait_for(session.read_async(), 20), session.problem

    block, problem = asyncio.run(listen())
    assert (len(block), problem) == (160, None)


@pytest.mark.parametrize("where", [(PumpedCanceller, "observe"), (ServerWatch, "check")])
def test_an_error_on_another_thread_reaches_the_caller(new_session, monkeypatch, where):
    with new_session() as session:
        monkeypatch.setattr(*where, lambda *_: 1 / 0)
        with pytest.raises(RunError) as raised:
            while True:
                session.read(timeout_s=20)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_the_example_stops_for_a_voice_and_not_for_its_own(server, speech):
    server.start_room()
    command = [sys.executable, ROOT / "examples" / "talker.py", "--buffer-ms", "150"]
    env = server.env | {"PYTHONPATH": str(ROOT)}
    with server.spawn(command, env=env, stdout=subprocess.PIPE, bufsize=0).stdout as printed:

        def next_line(timeout_s):
            return printed.readline() if select.select([printed], [], [], timeout_s)[0] else b""

        assert next_line(300).startswith(b"Talking")
        assert next_line(7) == b""
        server.play("air", speech / "near.wav")
        assert next_line(20).startswith(b"Interrupted")
