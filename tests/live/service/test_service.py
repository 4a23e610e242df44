"""The service, on a private sound server and under a stand-in for systemd."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.listening import level_db, recorded_s
from tests.live.sound_server import COMMAND, ROOT, wait_for

pytestmark = pytest.mark.sound_server

SPEAKER, MICROPHONE = "echocanceller_speaker", "echocanceller_microphone"


@pytest.fixture
def status(server, tmp_path):
    """Puts the stand-in on the PATH. The function that it gives waits for a status with those words."""
    folder = tmp_path / "stand-in"
    folder.mkdir()
    script = Path(__file__).with_name("systemctl.py")
    (folder / "systemctl").write_text(f'#!/bin/sh\nexec "{sys.executable}" "{script}" "$@"\n')
    (folder / "systemctl").chmod(0o755)
    (tmp_path / "settings").mkdir()
    server.env |= {"PATH": f"{folder}:{os.environ['PATH']}", "STAND_IN_FOLDER": str(folder)}
    server.env |= {"XDG_CONFIG_HOME": str(tmp_path / "settings"), "PYTHONPATH": str(ROOT)}
    seen = []

    def says(state, words):
        done = subprocess.run([*COMMAND, "service", "status", "--json"], env=server.env, capture_output=True)
        seen.append(now := json.loads(done.stdout))
        assert done.returncode == (now["state"] not in ("removing", "idle", "starting"))
        return now["state"] == state and words in now["message"] and now

    yield lambda state, words="": wait_for(lambda: says(state, words), lambda: f"{state}: {seen[-1]}", 200)
    subprocess.run([folder / "systemctl", "--user", "stop"], env=server.env, check=True)


def test_from_install_to_remove(server, status, command, ear, speech, tmp_path):
    names, config = server.names(), tmp_path / 'my "100%" $call.yaml'
    config.write_text("filter: {tail_ms: 160}")
    status("not-installed")
    command("service", "install", "--config", config.name, "--input-device", "desk microphone")
    assert '"--input-device=mic"' in (tmp_path / "settings/systemd/user/echocanceller.service").read_text()
    status("idle", "no program")

    server.end(server.process)
    status("failing", "come back")
    server.start()
    wait_for(lambda: MICROPHONE in server.names(), "the devices to return")
    server.start_room()
    ear(MICROPHONE)
    status("idle", "nothing plays")
    server.play(SPEAKER, speech / "far.wav")
    wait_for(lambda: status("removing")["erle_db"] > 25, "25 dB")
    assert "dBFS" not in (tmp_path / "stand-in/journal").read_text()

    command("service", "remove")
    assert server.names() == names
    assert not [*(tmp_path / "settings").glob("systemd"), *server.folder.glob("echocanceller*")]
    status("not-installed")


def test_bypass_and_record_need_no_terminal(server, status, command, ear, speech, cli, tmp_path):
    assert "Neither the service nor" in command("service", "bypass", "on", status=1)[1]
    server.start_room()
    command("service", "install")
    status("idle", "no program")
    raw, clean = ear("mic"), ear(MICROPHONE)
    server.play(SPEAKER, speech / "far.wav")

    def removed_db():
        return level_db(raw()[-32000:]) - level_db(clean()[-32000:]) if len(clean()) > 32000 else 0

    wait_for(lambda: removed_db() > 25, "the echo to go")
    command("service", "bypass", "on")
    status("idle", "bypass is on")
    wait_for(lambda: abs(removed_db()) < 3, "the raw microphone")
    command("service", "bypass", "off")
    wait_for(lambda: removed_db() > 25, "the echo to go again")

    command("service", "record", "bad call", "--duration", "1")
    assert 1 <= recorded_s(tmp_path / "bad call") < 1.6
    cli("replay", tmp_path / "bad call", "-o", "again.wav")
    assert "already holds mic.wav" in command("service", "record", "bad call", status=2)[1]
    assert "more than 0" in command("service", "record", "other", "--duration", "0", status=2)[1]

    server.spawn(["pacat", "--client-name=Radio", "--device=speaker", "--latency-msec=100", "/dev/zero"])
    status("failing", '"Radio" plays straight to "Desk Speakers"')


@pytest.mark.parametrize(("ending", "least_s", "most_s"), [("SIGINT", 1, 2.9), ("SIGKILL", 3, 3.6)])
def test_a_recording_opens_the_microphone_and_ends_well_whatever_ends_the_command(
    server, live, tmp_path, ending, least_s, most_s
):
    session, call = live("--system"), tmp_path / "call"
    arguments = [*COMMAND, "service", "record", call, "--duration", "3"]
    asking = server.spawn(arguments, env=server.env | {"PYTHONPATH": str(ROOT)})
    session.wait_until(lambda: (call / "out.wav").exists() and recorded_s(call) > 1, "some recording")
    asking.send_signal(getattr(signal, ending))
    session.wait_until(
        lambda: "REC " not in session.screen and "RESTING" in session.screen, "it to rest again"
    )
    assert least_s <= recorded_s(call) < most_s


def test_a_start_that_fails_is_explained(server, status, command):
    server.add_sink("dock", "Dock")
    command("service", "install", "--output-device", "dock")
    server.unplug("dock")
    subprocess.run(["systemctl", "--user", "restart"], env=server.env, check=True)
    assert "No output device matches 'dock'" in status("failing", "tried again")["message"]


def test_nothing_bad_is_installed_and_no_one_elses_unit_is_touched(status, command, tmp_path):
    unit = tmp_path / "settings/systemd/user/echocanceller.service"
    for options in (["--config", "nothing.yaml"], ["--set", "filter.tail=1"], ["--input-device", "nothing"]):
        command("service", "install", *options, status=2)
    assert not unit.exists()
    unit.parent.mkdir(parents=True)
    unit.write_text("[Unit]")
    for verb in ("install", "remove"):
        assert "Move it away" in command("service", verb, status=2)[1]
    assert unit.read_text() == "[Unit]"


def test_a_plain_live_system_answers_for_its_status_without_systemd(
    server, live, command, ear, speech, tmp_path
):
    (tmp_path / "systemctl").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "systemctl").chmod(0o755)
    server.env["PATH"] = f"{tmp_path}:{server.env['PATH']}"
    server.start_room()
    session = live("--system")
    assert "no program" in command("service", "status")[0]
    ear(MICROPHONE)
    server.play(SPEAKER, speech / "far.wav")
    wait_for(lambda: "Echo is being removed" in command("service", "status")[0], "it to say so")
    session.quit()
    assert "needs Linux with systemd" in command("service", "status", status=1)[1]
