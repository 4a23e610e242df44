"""`live` on a real sound server. Tests wait for a result to show, since a busy machine may delay it."""

import json
import signal
import termios
import time

import numpy as np
import pytest
import soundfile

from echocanceller import load_config
from tests.listening import level_db, recorded_erle_db, recorded_s

pytestmark = pytest.mark.sound_server


def test_cancels_the_room_through_a_dropout_and_ends_cleanly_on_ctrl_c(server, live, cli, tmp_path):
    server.start_room()
    call = tmp_path / "call"
    session = live("--record", call)
    session.wait_until(lambda: recorded_erle_db(call, after_s=1) >= 25, "25 dB of ERLE")
    session.wait_until(lambda: (session.figure("filter alone") or 0) >= 20, "the filter to learn")
    dropouts = session.figure("Dropouts") or 0

    session.process.send_signal(signal.SIGSTOP)
    time.sleep(0.6)
    session.process.send_signal(signal.SIGCONT)
    stalled_at_s = recorded_s(call)
    session.wait_until(lambda: recorded_erle_db(call, after_s=stalled_at_s + 1) >= 25, "ERLE to return")
    session.process.send_signal(signal.SIGINT)

    summary = session.summary()
    assert summary["dropouts"] > dropouts
    assert summary["recordings"] == [str(call)]
    mic, reference, out = (soundfile.read(call / f"{name}.wav")[0] for name in ("mic", "reference", "out"))
    assert len(mic) == len(reference) == len(out) > 48000 * stalled_at_s
    assert level_db(mic) > -45
    cli("replay", call, "-o", "again.wav")
    assert np.array_equal(soundfile.read("again.wav")[0], out)
    assert load_config(call / "config.yaml") == load_config()
    assert termios.tcgetattr(session.terminal) == session.first_modes
    assert session.output.endswith(b"\x1b[?25h\x1b[?1049l")  # The cursor and the first screen are back.


def test_plays_a_file_to_its_end_and_never_the_microphone(server, command, ear, speech, tmp_path):
    soundfile.write(tmp_path / "silence.wav", np.zeros(44100), 22050)
    server.play("air", speech / "far.wav")
    speakers = ear("speaker.monitor")
    printed, said = command("live", "--play", "silence.wav", "--record", "call", "--rate", "16000")
    assert level_db(soundfile.read(tmp_path / "call" / "mic.wav")[0]) > -40
    assert len(speakers()) > 16000
    assert not speakers().any()
    assert "at 16000 Hz" in printed
    assert "0:01" in said
    assert "\x1b" not in said


def test_keys_and_a_saved_config_act_on_a_running_session(server, live, ear, tmp_path):
    server.add_sink("cable", "Cable", channels=1)
    server.start_room()
    config = tmp_path / "room.yaml"
    config.write_text("suppressor:\n  strength: 1\n")
    session = live("--config", config, "--send-to", "Cable")
    sent = ear("cable.monitor")

    def sent_db():
        return level_db(sent()[-16000:])

    session.wait_until(lambda: len(sent()) > 32000 and sent_db() < -55, "the echo to go")
    session.press("b")
    session.wait_to_show("BYPASS")
    session.wait_until(lambda: sent_db() > -40, "the raw microphone")
    session.press("b")
    session.wait_until(lambda: sent_db() < -55, "the echo to go again")

    for key, shown in [
        ("+", "suppressor 1.25"),
        ("c", "denoise, gain"),
        ("c", "Call mode off"),
        ("s", "suppressor off"),
        ("a", "fast-hinf"),
        ("?", "Next algorithm"),
        ("?", "Echo path"),
        ("x", "Reset: learning"),
    ]:
        session.press(key)
        session.wait_to_show(shown)

    config.write_text("suppressor:\n  strenght: 2\n")
    session.wait_to_show("The old settings stay")
    assert "fast-hinf, suppressor off" in session.screen
    config.write_text("filter:\n  tail_ms: 256\n")
    session.wait_to_show("Applied room.yaml")
    session.wait_until(lambda: "old settings" not in session.screen, "the error to go")

    session.press("r")
    session.wait_to_show("REC")
    session.press("r")
    session.wait_to_show("Saved the recording")
    summary = session.quit()
    (folder,) = tmp_path.glob("recording-*")
    assert summary["algorithm"] == "fast-hinf"
    assert recorded_s(folder) > 0
    by_keys = {"filter.algorithm": "fast-hinf", "suppressor.enabled": False, "suppressor.strength": 1.25}
    assert load_config(folder / "config.yaml") == load_config(config, by_keys)


def test_waits_for_a_named_or_only_device_that_is_unplugged_or_stalls(server, live, tmp_path):
    room = server.start_room()
    call = tmp_path / "call"
    session = live("--record", call, "--output-device", "desk speakers")
    session.wait_until(lambda: recorded_s(call) > 1, "some recording")
    before, _ = soundfile.read(call / "mic.wav")

    def lose(words, take_away, bring_back):
        take_away()
        session.wait_to_show(words)
        session.wait_to_show("NO DEVICE")
        bring_back()
        session.wait_until(lambda: "NO DEVICE" not in session.screen, "it to reconnect")

    server.end(room)  # The server would move its streams too, and make it howl.
    lose('"Desk Speakers" is unplugged', lambda: server.unplug("speaker"), server.plug_speaker)
    lose('"Desk Microphone" is unplugged', lambda: server.unplug("mic"), server.plug_mic)
    lose(
        '"Desk Speakers" is not responding',
        lambda: server.pactl("suspend-sink", "speaker", "1"),
        lambda: server.pactl("suspend-sink", "speaker", "0"),
    )
    server.start_room()
    back_at_s = recorded_s(call)
    session.wait_until(lambda: recorded_erle_db(call, after_s=back_at_s + 1) >= 25, "ERLE to return")

    assert session.quit()["reconnections"] >= 3
    mic, _ = soundfile.read(call / "mic.wav")
    assert np.array_equal(mic[: len(before)], before)
    assert -45 < level_db(mic[-3 * 48000 :]) < -15


@pytest.mark.parametrize("source", ["monitor desk", "system"])
def test_takes_the_far_end_from_an_input_and_sends_the_voice_on(server, live, ear, speech, source):
    server.add_sink("cable", "Cable", rate=44100)
    server.start_room()
    session = live("--reference-device", source, "--send-to", "Cable", "--rate", "16000")
    raw, sent = ear("mic"), ear("cable.monitor")
    server.play("speaker", speech / "far.wav")

    def cancelled():
        return len(sent()) > 48000 and level_db(raw()[-32000:]) - 25 > level_db(sent()[-32000:]) > -100

    session.wait_until(cancelled, "25 dB less echo in the cable")
    assert session.quit()["devices"]["reference"] == "Monitor of Desk Speakers"


def test_lists_devices_and_refuses_to_howl(command):
    listed = json.loads(command("devices", "--json")[0])
    defaults = [device["name"] for group in listed.values() for device in group if device["is_default"]]
    assert defaults == ["Desk Microphone", "Desk Speakers"]
    assert "howl" in command("live", "--send-to", "Desk Speakers", status=2)[1]


def test_doctor_measures_the_simulated_room(server, command, tmp_path):
    server.start_room()
    printed, _ = command("doctor", "--json", "--save-config", "room.yaml", "--save-response", "room.wav")
    report = json.loads(printed)
    assert report["devices"] == {"mic": "Desk Microphone", "speaker": "Desk Speakers"}
    assert abs(report["echo_db"] - -4) < 4  # Two loudspeakers, each at -10 dB.
    assert abs(report["rt60_s"] - 0.2) < 0.08
    assert abs(report["noise_dbfs"] - -75) < 3
    assert load_config(tmp_path / "room.yaml").filter.tail_ms == report["settings"]["filter.tail_ms"]
    response, rate = soundfile.read(tmp_path / "room.wav")
    assert np.argmax(np.abs(response)) == round(0.005 * rate)
