"""Opening and closing streams as WASAPI and CoreAudio require, on a stand-in that behaves like them."""

import atexit
import os
import subprocess
import sys

import numpy as np
import pytest

from echocanceller import RunError
from echocanceller.audio.buffers.clock import tick
from echocanceller.audio.buffers.mixer import create_mixer
from echocanceller.audio.graph.graph import create_graph, handle_for
from echocanceller.audio.graph.processor import create_processor
from echocanceller.audio.portaudio import library
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.routing.listing import list_devices
from echocanceller.doctor import recording
from echocanceller.jit.kernel import entry_point
from echocanceller.jit.locks import Lock
from echocanceller.live.device_manager import DeviceManager
from echocanceller.live.graph_controller import compile_streams
from tests.audio.stand_in import RAW, PortAudioError, plan
from tests.live.sound_server import wait_for

E_ACCESSDENIED, RAW_MODE_UNSUPPORTED, DEVICE_IN_USE = 0x80070005, 0x88890027, 0x8889000A


@pytest.fixture
def windows(portaudio):
    mic, speakers = "Microphone Array (Realtek(R) Audio)", "Speakers (Realtek(R) Audio)"
    portaudio.add_windows([mic], [speakers], mic, speakers)
    return portaudio


@pytest.fixture
def mac(portaudio):
    portaudio.add_api("Core Audio", [("MacBook Microphone", 1, 0), ("MacBook Speakers", 0, 2)], 48000.0)
    return portaudio


@pytest.fixture
def driver(portaudio):
    yield (driver := PortAudioDriver(0.02))
    portaudio.deadlock_ends.set()
    driver.close()
    wait_for(lambda: not library.open_streams, "the streams to close")


def open_both(driver, *names):
    route = plan(*names)
    mic, speaker = driver.open(route.mic, "mic", 1), driver.open(route.speaker, "speaker", 2)
    return {"mic": mic.buffer, "speaker": speaker.buffer}


def start_both(driver):
    buffers = open_both(driver)
    driver.start(
        handle_for(
            create_graph(create_processor(16000, 2, Lock().address), create_mixer(1), buffers, [0], 0.1)
        )
    )
    wait_for(lambda: all(buffer.clock.calls for buffer in buffers.values()), "the first blocks")


def is_raw(stream):
    return stream.extra_settings._streaminfo.streamOption == RAW


def fail_with(windows, host_error, when=lambda stream: True, opens=False):
    def on_open(stream):
        if when(stream):
            windows.set_host_error(host_error)
            if not opens:
                raise PortAudioError("Error opening _StreamBase: Invalid device", -9996)

    windows.on_open = on_open


def test_the_microphone_is_raw_and_the_speakers_keep_their_tuning(windows, driver):
    windows.set_host_error(RAW_MODE_UNSUPPORTED)  # Left over from another device.
    open_both(driver)
    assert [is_raw(stream) for stream in windows.streams] == [True, False]
    assert not driver.advice


def test_only_wasapi_is_told_to_convert_the_format(windows, driver):
    open_both(driver, "array wasapi", "speakers mme")
    assert windows.streams[0].extra_settings.auto_convert
    assert windows.streams[1].extra_settings is None


@pytest.mark.parametrize("opens", [True, False])
def test_a_microphone_that_refuses_raw_mode_opens_with_a_note(windows, driver, opens):
    fail_with(windows, RAW_MODE_UNSUPPORTED, when=is_raw, opens=opens)
    open_both(driver)
    assert [stream.kind for stream in windows.streams] == ["input", "output"]
    assert "Audio enhancements" in driver.advice


@pytest.mark.parametrize(
    ("name", "host_error", "permission", "holder"),
    [
        ("array", E_ACCESSDENIED, True, False),
        ("array", DEVICE_IN_USE, False, True),
        ("array mme", 1, True, True),
    ],
)
def test_windows_denial_is_told_from_a_busy_device(
    windows, driver, monkeypatch, name, host_error, permission, holder
):
    PortAudioDriver.compile()
    monkeypatch.setattr(sys, "platform", "win32")
    fail_with(windows, host_error)
    with pytest.raises(RunError) as raised:
        open_both(driver, name)
    assert ("Privacy & security > Microphone" in str(raised.value)) == permission
    assert ("program that holds it" in str(raised.value)) == holder


@pytest.mark.parametrize(
    ("platform", "blocks", "named"),
    [
        ("darwin", [0, 0], True),
        ("darwin", [0], False),
        ("darwin", [1e-5, 0, 0, 0], False),
        ("linux", [0, 0], False),
    ],
)
def test_a_microphone_that_has_only_ever_given_zeros_may_lack_the_permission(
    mac, driver, monkeypatch, platform, blocks, named
):
    ring = open_both(driver)["mic"].ring
    for sample in blocks:
        ring.write(np.full(48000, sample, np.float32))
        with monkeypatch.context() as patched:
            patched.setattr(sys, "platform", platform)
            advice = driver.advice
    assert ("Privacy & Security > Microphone" in advice) == named


@entry_point
def _lose_a_tenth_of_a_second(clock):
    for block in range(300):
        tick(clock, block / 100 + 0.1 * (block > 200), block / 100)


@pytest.mark.parametrize(("api", "glitches"), [("wasapi", 1), ("mme", 0)])
def test_dropouts_are_inferred_only_where_portaudio_reports_none(windows, driver, api, glitches):
    for buffer in open_both(driver, f"array {api}", f"speakers {api}").values():
        _lose_a_tenth_of_a_second(buffer.clock)
        assert buffer.clock.glitches == glitches


def test_streams_stop_themselves_before_they_are_closed(mac, driver):
    start_both(driver)
    driver.close()
    assert [stream.closed for stream in mac.streams] == [True, True]


def test_a_stream_that_will_not_close_holds_up_nothing_else(mac, driver, monkeypatch):
    unregistered, restarts = [], []
    monkeypatch.setattr(atexit, "unregister", unregistered.append)
    monkeypatch.setattr(mac, "_terminate", lambda: restarts.append(1))
    start_both(driver)
    mac.streams[0].has_stalled = True
    mac.streams[0]._thread.join()
    driver.close()
    library.rescan()
    assert [stream.closed for stream in mac.streams] == [False, True]
    assert (unregistered, restarts) == ([mac._exit_handler], [])

    mac.deadlock_ends.set()
    wait_for(lambda: not library.open_streams, "it to close after all")
    library.rescan()
    assert restarts


def open_defaults():
    compile_streams(route := plan())
    return DeviceManager(route, create_processor(16000, 2, Lock().address), create_mixer(1))


def test_the_problem_is_set_before_streams_are_closed_for_larger_buffers(mac):
    problems = []
    with open_defaults() as devices:
        mac.streams[0].close = lambda: problems.append(devices.problem)
        mac.xrun_flags = lambda stream, calls: stream.latency < 0.04 and calls % 55 == 0
        wait_for(lambda: problems and not devices.problem, "the streams to open again")
    assert "larger buffer" in problems[0]


def test_a_permission_that_is_withdrawn_is_named_in_place_of_the_stall(windows, monkeypatch):
    with open_defaults() as devices:
        monkeypatch.setattr(sys, "platform", "win32")
        fail_with(windows, E_ACCESSDENIED, when=lambda stream: stream.kind == "input")
        windows.deadlock_ends.set()
        windows.streams[0].has_stalled = True
        wait_for(lambda: "denies the permission" in (devices.problem or ""), "the permission to be named")
        windows.on_open = lambda stream: None
        wait_for(lambda: not devices.problem, "the microphone to come back")


def test_doctor_starts_again_with_buffers_that_are_large_enough(mac, monkeypatch):
    monkeypatch.setattr(recording, "probe", lambda rate: np.zeros(2 * rate, np.float32))
    mac.xrun_flags = lambda stream, calls: stream.latency < 0.04 and calls % 55 == 0
    recorded = recording.record_probe(plan(), 16000)
    assert recorded.buffer_ms == 40
    assert len(recorded.mic) >= 2 * 16000


RESCANS_WHILE_PRINTING = """
import os, threading
from echocanceller.audio.portaudio import library as portaudio
portaudio.sounddevice()
rescans = threading.Thread(target=lambda: [portaudio.rescan() for _ in range(3)])
rescans.start()
written = 0
while rescans.is_alive():
    written += os.write(2, b".")
    rescans.join(0.001)
print(written)
"""


def test_a_rescan_leaves_standard_error_alone_and_adds_nothing_to_it():
    """With the real PortAudio, and no sound server for it to find."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PULSE_SERVER": f"unix:{os.getcwd()}/none"}
    result = subprocess.run([sys.executable, "-c", RESCANS_WHILE_PRINTING], env=env, capture_output=True)
    if b"RunError" in result.stderr and not os.environ.get("CI"):
        pytest.skip("needs a PortAudio that starts without a sound server")
    assert result.returncode == 0, result.stderr
    assert result.stderr == b"." * int(result.stdout)


def test_portaudio_that_cannot_restart_without_a_server_starts_when_it_is_back(portaudio):
    portaudio.add_api("ALSA", [("default", 2, 2)], 44100.0)
    portaudio.starts = False
    for attempt in (library.rescan, library.rescan, list_devices):
        with pytest.raises(RunError, match="would not start"):
            attempt()
    portaudio.starts = True
    library.rescan()
    assert len(list_devices()) == 2
