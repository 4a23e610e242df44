"""Windows' Python plays into the simulated room, through Wine. Only `.ci/emulate windows-live` runs this."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller.simulation.speech import load_speech
from tests.listening import find_voice, level_db
from tests.live.pipewire import running_server
from tests.live.sound_server import ROOM_RT60_S, wait_for

pytestmark = pytest.mark.sound_server

HERE = Path(__file__).parent
RATE = 16000
COMMAND = ("-m", "echocanceller")
DESK = ("--input-device", "desk microphone", "--output-device", "desk speakers")


@pytest.fixture
def server():
    with running_server("pulseaudio") as server:
        server.add_sink("cable", "Cable")
        server.start_room()
        yield server


def start(server, *arguments):
    # Under Wine, Python cannot start if its standard streams are files.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = server.env | {"PYTHONPATH": f"Z:{HERE.parents[1]}"}
    command = [os.environ["WINE"], os.environ["WINDOWS_PYTHON"], *arguments]
    return server.spawn(command, env=env, encoding="utf-8", **pipes)


def start_live(server, *arguments, command=COMMAND):
    """Returns once audio flows."""
    process = start(server, *command, "live", "--json", "--send-to", "cable", *arguments)
    wait_to_say(process, "live at")
    return process


def wait_to_say(process, words):
    said = ""
    while words not in said:
        line = process.stderr.readline()
        assert line, said
        said += line


def result(process, status=0):
    printed, said = process.communicate(timeout=120)
    assert process.returncode == status, said
    return json.loads(printed)


def ear(server, source):
    """The function that it returns gives all that the source has carried since."""
    path = server.folder / f"{source}-{time.monotonic_ns()}.raw"
    with path.open("wb") as file:
        server.listen(source, file)
    return lambda: np.fromfile(path, np.float32)


def removed_db(server, after_s, last_s=3):
    """From the air to the cable, as the sound server hears them."""
    air, cable = ear(server, "air.monitor"), ear(server, "cable.monitor")
    wait_for(lambda: min(len(air()), len(cable())) > (after_s + last_s) * RATE, "the recordings", 40)
    heard, sent = air()[-last_s * RATE :], cable()[-last_s * RATE :]
    assert sent.any(), "nothing is sent"
    print(f"\n{level_db(heard) - level_db(sent):.0f} dB removed")
    return level_db(heard) - level_db(sent)


def show(summary):
    print({key: summary[key] for key in ("total_latency_ms", "dropouts", "reconnections", "cpu_percent")})


@pytest.mark.parametrize("api", ["wasapi", "mme", "directsound"])
def test_live_removes_the_echo_and_keeps_a_voice(server, api):
    devices = ("--input-device", f"desk microphone {api}", "--output-device", f"desk speakers {api}")
    voice = load_speech("near", RATE, 3)
    soundfile.write("near.wav", voice, RATE)

    live = start_live(server, *devices, "--duration", "14")
    assert removed_db(server, after_s=4) > 35
    cable = ear(server, "cable.monitor")
    server.play("air", "near.wav")
    show(result(live))
    _, correlation, gain_db = find_voice(cable(), voice, RATE)
    print(f"voice: correlation {correlation:.2f}, gain {gain_db:.1f} dB")
    assert correlation > 0.8 and gain_db > -3


def test_a_stall_counts_as_a_dropout_and_the_echo_stays_away(server):
    live = start_live(server, *DESK, "--duration", "12")
    time.sleep(4)
    live.send_signal(signal.SIGSTOP)
    time.sleep(0.06)  # Twice WASAPI's buffer.
    live.send_signal(signal.SIGCONT)
    assert removed_db(server, after_s=3) > 35
    show(summary := result(live))
    assert summary["dropouts"] >= 1


def test_an_unplugged_microphone_is_waited_for_and_ctrl_c_ends_well(server):
    # Otherwise the server would make the speakers' monitor the default, and then move the room off it.
    server.pactl("set-default-source", "air.monitor")
    live = start_live(server, *DESK, "--duration", "60")
    server.unplug("mic")
    wait_to_say(live, "is not responding")
    server.plug_mic()
    wait_to_say(live, "Reconnected")
    assert removed_db(server, after_s=4) > 35
    live.send_signal(signal.SIGINT)
    show(summary := result(live))
    assert summary["reconnections"] >= 1 and summary["duration_s"] < 30


@pytest.mark.parametrize("buffer_ms", [15, 160])
def test_a_recorded_reference_comes_through_pyaudiowpatch(server, buffer_ms):
    soundfile.write("far.wav", load_speech("far", RATE, 20), RATE)
    options = ("--reference-device", "system", "--duration", "10", "--buffer-ms", buffer_ms)
    live = start_live(server, *DESK, *options, command=[HERE / "monitor_as_loopback.py"])
    server.play("speaker", "far.wav")
    assert removed_db(server, after_s=5) > 35
    show(result(live))


def test_doctor_measures_the_room(server):
    found = result(start(server, *COMMAND, "doctor", "--json", *DESK))
    print({key: found[key] for key in ("rt60_s", "noise_dbfs", "drift_ppm", "delay_ms")})
    assert found["rt60_s"] == pytest.approx(ROOM_RT60_S, rel=0.2)
    assert found["noise_dbfs"] == pytest.approx(-75, abs=1)
    assert found["drift_ppm"] == pytest.approx(0, abs=5)


def test_doctor_names_the_permission_for_a_microphone_that_gives_zeros(server):
    server.pactl("set-source-mute", "mic", "1")
    findings = result(start(server, *COMMAND, "doctor", "--json", *DESK), status=1)["findings"]
    print([(finding["topic"], finding["result"]) for finding in findings])
    assert "Let desktop apps access your microphone" in findings[0]["advice"]


def test_live_session_cancels_and_opens_again_after_a_rescan(server):
    air = ear(server, "air.monitor")
    sessions = result(start(server, HERE / "session.py"))
    print(f"\nthe air at {level_db(air()):.0f} dBFS", sessions)
    assert len(sessions) == 2
    for session in sessions:
        assert session["delay_ms"] and -120 < session["out_dbfs"] < level_db(air()) - 35
