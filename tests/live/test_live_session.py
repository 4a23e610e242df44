"""LiveSession on a real sound server."""

import asyncio
import ctypes
import queue
import sys
import time
from itertools import islice

import numpy as np
import pytest
import soundfile

from echocanceller import InputError, LiveSession, ProblemCause, RunError
from echocanceller.audio.portaudio import library
from echocanceller.live import open_streams
from echocanceller.live.canceller import LiveCanceller
from echocanceller.live.server_watch import ServerWatch
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db, recorded_erle_db
from tests.live.sound_server import ROOT, wait_for

pytestmark = pytest.mark.sound_server


@pytest.fixture
def new_session(server, monkeypatch):
    for name in ("PULSE_SINK", "PULSE_SOURCE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("PULSE_SERVER", "XDG_RUNTIME_DIR"):
        monkeypatch.setenv(name, server.env[name])
    library.rescan()
    return lambda **options: LiveSession(16000, **options)


@pytest.fixture(params=["libpulse", "PortAudio"])
def either_driver(request, monkeypatch):
    """PortAudio's is the one that Windows and macOS get."""
    if request.param == "PortAudio":
        monkeypatch.setattr(open_streams, "libpulse", lambda: None)


@pytest.mark.parametrize(("channels", "expected"), [((), 0.1), ((3,), 0.3), ((2, 4), 0.2)])
def test_the_first_of_the_chosen_channels_leads(server, new_session, either_driver, channels, expected):
    layout = "channel_map=front-left,front-right,rear-left,rear-right"  # As ALSA's devices have.
    server.pactl("load-module", "module-null-sink", "sink_name=array", "channels=4", layout, "norewinds=1")
    tone = np.sin(2 * np.pi * 440 * np.arange(15 * 48000) / 48000)
    np.outer(tone, [0.1, 0.2, 0.3, 0.4]).astype(np.float32).tofile(server.folder / "tone.raw")
    form = ["--raw", "--format=float32le", "--rate=48000", "--channels=4", "--no-remap", "--latency-msec=200"]
    server.spawn(["paplay", "--device=array", *form, server.folder / "tone.raw"])
    with new_session(input_device="array.monitor", mic_channels=channels) as session:
        peaks = [np.abs(block).max() for block in islice(session, 50)]
        assert len(session.stats.microphones) == (len(channels) or 4)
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
        start = len(speakers())
        ctypes.PyDLL(None).usleep(300_000)  # With the GIL held.
        wait_for(lambda: len(speakers()) > start + 12000, "what follows")
        # A real machine can stall. test_runner.py allows no gap at all, on a simulated clock.
        assert np.sum(speakers()[start:] < 0.05) < 0.1 * 16000


HOST = """
import os, re, resource
from echocanceller import LiveSession

def settings():
    caught = re.search(r"SigCgt:.*", open("/proc/self/status").read())[0]
    return caught, resource.getrlimit(resource.RLIMIT_RTTIME), os.sched_getscheduler(0)

session, before = LiveSession(), settings()
with session:
    session.read()
    policies = [os.sched_getscheduler(int(task)) for task in os.listdir("/proc/self/task")]
    assert settings()[1:] == before[1:] == ((-1, -1), os.SCHED_OTHER)
    assert not int(settings()[0].split()[1], 16) >> 23 & 1  # SIGXCPU is number 24.
assert sum(policy & ~os.SCHED_RESET_ON_FORK != os.SCHED_OTHER for policy in policies) <= 1
"""


def test_the_host_keeps_its_signals_and_limits_and_at_most_one_thread_is_real_time(server):
    assert (
        server.spawn([sys.executable, "-c", HOST], env=server.env | {"PYTHONPATH": str(ROOT)}).wait(300) == 0
    )


@pytest.mark.parametrize(
    ("through", "buffer_ms"),
    [("libpulse", None), ("libpulse", 200), ("PortAudio", 200), ("our service", None)],
)
@pytest.mark.parametrize("server", ["pulseaudio", "pipewire"], indirect=True)
def test_what_was_heard_agrees_with_the_speakers_to_30_ms(
    new_session, live, ear, monkeypatch, through, buffer_ms
):
    if through == "PortAudio":
        monkeypatch.setattr(open_streams, "libpulse", lambda: None)
    elif through == "our service":
        live("--system", "--make-default")
    speakers = ear("speaker.monitor", latency_ms=5)

    # The level of "b" tells how far it has got, even if a stalled machine has dropped some of it.
    rise_per_s = 0.05
    ramp = 0.2 + rise_per_s * np.arange(9 * 24000) / 24000

    def reached_s():
        sound = speakers()[-32000:]
        levels = np.median(sound[len(sound) % 64 :].reshape(-1, 64), axis=1)
        return (levels.max(initial=0) - 0.05 - 0.2) / rise_per_s + 32 / 16000  # A median lies mid-block.

    with new_session(buffer_ms=buffer_ms) as session:
        session.play(np.full(10 * 16000, 0.05), track="music")
        for item, sound in [("a", np.full(7200, 0.1)), ("b", ramp), ("c", np.full(24000, 0.7))]:
            session.play(sound, 24000, item=item)
        errors_s = []
        while session.heard_s("b") < 0.7:
            errors_s.append(session.heard_s("b") - reached_s())
            time.sleep(0.013)
        cut = session.stop_playback()
        wait_for(lambda: abs(speakers()[-1600:] - 0.05).max() < 0.001, "the music alone")
        cut_at_s = reached_s()
        session.set_volume(-20, track="music")
        wait_for(lambda: abs(speakers()[-1600:] - 0.005).max() < 0.0001, "the music to be ducked")
        for volume_db in (80, float("nan"), "loud"):
            with pytest.raises(InputError, match="decibels"):
                session.set_volume(volume_db)
    assert abs(np.median(errors_s[-40:])) < 0.03
    assert cut == {"b": pytest.approx(cut_at_s, abs=0.03), "c": 0}
    assert session.heard_s("a") == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("server", "devices"),
    [
        ("pipewire", {"reference_device": "system"}),
        ("pulseaudio", {"reference_device": "speaker.monitor"}),
        ("pulseaudio", {"reference_device": "cable.monitor", "output_device": "speaker"}),
    ],
    indirect=["server"],
)
def test_another_programs_music_is_cancelled_beside_our_speech_and_recorded(
    server, new_session, speech, cli, tmp_path, devices
):
    server.add_sink("cable", "Cable")
    server.start_room()
    call = tmp_path / "call"
    with new_session(**devices, record=call) as session:
        server.play("cable" if "output_device" in devices else "speaker", speech / "far.wav")
        session.play(load_speech("near", 16000, 30), item="ours")
        wait_for(lambda: recorded_erle_db(call, after_s=1, last_s=2) > 30, "both echoes to go")
        assert session.heard_s("ours") > 2
    cli("replay", call, "-o", "again.wav")
    assert np.array_equal(soundfile.read("again.wav")[0], soundfile.read(call / "out.wav")[0])


def test_a_session_does_not_play_where_its_echo_would_stay(server, new_session):
    server.plug_mic("line", "Line In")
    with new_session(input_device="mic", reference_device="line") as session:
        with pytest.raises(InputError, match="echo would stay"):
            session.play(np.zeros(160))
        session.read(timeout_s=5)


@pytest.mark.parametrize(
    ("server", "config"), [("pulseaudio", "call"), ("pipewire", "voice-agent")], indirect=["server"]
)
def test_beside_our_own_service_it_hears_the_voice_and_no_echo(
    server, new_session, live, ear, speech, config
):
    server.start_room()
    live("--system", "--make-default", "--config", config)
    raw, problems = ear("mic"), []
    with new_session(on_problem=problems.append) as session:
        session.play(load_speech("far", 16000, 30))

        def second():
            return np.concatenate(list(islice(session, 100)))

        for _ in range(4):
            heard = second()
        assert level_db(heard) < level_db(raw()[-16000:]) - 25
        server.play("air", speech / "near.wav")
        wait_for(lambda: level_db(second()) > -35, "the voice", 5)
    assert not problems


def test_reads_with_asyncio_and_reports_a_lost_device(server, new_session, caplog):
    problems = []

    async def listen():
        async with new_session(name="hall", on_problem=problems.append) as session:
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
    assert [problem.cause for problem in problems] == [ProblemCause.DEVICE_LOST]
    assert '[hall] "Desk Microphone" is unplugged.' in caplog.text


@pytest.mark.parametrize("where", [(LiveCanceller, "observe"), (ServerWatch, "check")])
def test_an_error_on_another_thread_reaches_the_caller(new_session, monkeypatch, where):
    with new_session() as session:
        monkeypatch.setattr(*where, lambda *_, **__: 1 / 0)
        with pytest.raises(RunError) as raised:
            while True:
                session.read(timeout_s=20)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
