"""`live --system`, used by other programs."""

import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import soundfile

from tests.listening import find_voice, level_db, recorded_s

pytestmark = pytest.mark.sound_server

SPEAKER, MICROPHONE = "echocanceller_speaker", "echocanceller_microphone"
RATE = 16000


# 4.2 s outlasts every buffer, as a suspend does.
@pytest.mark.parametrize(
    ("server", "stalls_s"), [("pulseaudio", [0.25, 0.7]), ("pipewire", [4.2])], indirect=["server"]
)
def test_another_program_gets_the_voice_and_no_echo_even_after_a_dropout_or_a_suspend(
    server, live, ear, speech, stalls_s
):
    server.start_room()
    names = server.names()
    session = live("--system")
    assert server.defaults() == ("speaker", "mic")
    assert server.pactl("list").count("Description: Echo Canceller\n") == 2
    session.wait_to_show('Choose "Echo Canceller" as speaker')
    raw, clean = ear("mic"), ear(MICROPHONE)
    session.wait_until(lambda: len(clean()) and clean()[-1], "the microphone to open")
    session.wait_until(lambda: "Choose" not in session.screen, "the hint to go", timeout_s=5)
    server.play("air", speech / "near.wav").wait(30)
    end = len(clean()) + RATE // 2
    session.wait_until(lambda: len(clean()) > end, "the rest of the voice")
    # test_runner.py has the voice in double talk, where a stall of a real machine would mute it.
    _, likeness, gain_db = find_voice(clean(), soundfile.read(speech / "near.wav")[0], RATE)
    assert likeness > 0.8 and abs(gain_db) < 2

    server.play(SPEAKER, speech / "far.wav")
    session.wait_until(lambda: (session.figure("filter alone") or 0) >= 20, "the filter to learn")
    start, dropouts = len(clean()), session.figure("Dropouts")
    for stall_s in stalls_s:
        session.process.send_signal(signal.SIGSTOP)
        time.sleep(stall_s)
        session.process.send_signal(signal.SIGCONT)
        time.sleep(2)
    assert session.figure("Dropouts") > dropouts
    assert max(map(level_db, np.array_split(clean()[start:], 50))) < level_db(raw()[-5 * RATE :]) - 25
    session.wait_until(lambda: (session.figure("filter alone") or 0) >= 15, "the filter to cancel", 3)
    assert resource.prlimit(session.process.pid, resource.RLIMIT_RTTIME) == (100_000, 200_000)
    session.quit()
    assert server.names() == names
    assert server.defaults() == ("speaker", "mic")


def test_stereo_stays_stereo(server, live, tmp_path):
    time_s = np.arange(30 * RATE) / RATE
    soundfile.write(tmp_path / "tones.wav", 0.2 * np.sin(2 * np.pi * time_s[:, None] * (500, 2000)), RATE)
    session = live("--system", "--record", "call")
    server.play(SPEAKER, tmp_path / "tones.wav")
    form = ["--raw", "--format=float32le", f"--rate={RATE}", "--channels=2", "--latency-msec=40"]
    with server.spawn(["parec", "--device=speaker.monitor", *form], stdout=subprocess.PIPE).stdout as heard:

        def pitches_hz():
            block = np.frombuffer(heard.read(8 * 1600), np.float32).reshape(-1, 2)
            return (10 * np.abs(np.fft.rfft(block, axis=0)).argmax(axis=0)).tolist()

        session.wait_until(lambda: pitches_hz() == [500, 2000], "a tone on each side")
    session.wait_until(lambda: recorded_s(tmp_path / "call") > 0.5, "some recording")
    session.quit()
    left, right = soundfile.read(tmp_path / "call" / "reference.wav")[0].T
    assert abs(np.corrcoef(left, right)[0, 1]) < 0.1


def test_a_restart_clears_what_a_killed_run_left_and_restores_the_defaults(server, live, command):
    server.add_sink("favourite", "Favourite")
    server.pactl("set-default-sink", "favourite")
    names = server.names()
    killed = live("--system", "--make-default")
    assert server.defaults() == (SPEAKER, MICROPHONE)
    running = server.names()
    assert "is running" in command("live", "--system", status=2)[1]
    assert "Name the real devices" in command("doctor", status=2)[1]
    server.end(killed.process)
    assert server.names() == running

    restarted = live("--system", "--make-default")
    assert server.names() == running
    restarted.process.terminate()
    assert restarted.summary()["devices"]["speaker"] == "Favourite"
    assert server.names() == names
    assert server.defaults() == ("favourite", "mic")


def test_a_server_that_refuses_our_default_is_named_and_a_call_still_starts(server, live, ear, tmp_path):
    refusing, wrapper = tmp_path / "refusing", tmp_path / "pactl"
    wrapper.write_text(
        f'#!/bin/sh\ncase "$*" in *set-default-*echocanceller*) test -e {refusing} && exit 1;; esac\n'
        f'exec {shutil.which("pactl")} "$@"\n'
    )
    wrapper.chmod(0o755)
    server.env["PATH"] = f"{tmp_path}:{server.env['PATH']}"
    session = live("--system", "--make-default")
    session.wait_to_show("MIC OFF")
    refusing.touch()
    server.pactl("set-default-sink", "speaker")
    session.wait_to_show("does not keep")
    ear(MICROPHONE)
    session.wait_until(lambda: "MIC OFF" not in session.screen, "the microphone to open")


@pytest.mark.parametrize("name", ["SIGQUIT", "SIGHUP"])
def test_a_signal_to_end_restores_the_defaults(server, live, name):
    names = server.names()
    session = live("--system", "--make-default")
    assert server.defaults() == (SPEAKER, MICROPHONE)
    session.process.send_signal(getattr(signal, name))
    session.summary()
    assert (server.names(), server.defaults()) == (names, ("speaker", "mic"))


def test_a_call_stays_on_the_virtual_microphone_when_the_real_one_is_replugged(server, live, ear):
    session = live("--system")
    clean = ear(MICROPHONE)
    session.wait_until(lambda: len(clean()) > RATE, "the call to start")

    def listeners():
        sources = dict(line.split("\t")[:2] for line in server.pactl("list", "short", "sources").splitlines())
        streams = server.pactl("list", "short", "source-outputs").splitlines()
        return [sources.get(line.split("\t")[1]) for line in streams]

    server.unplug("mic")
    session.wait_to_show("NO DEVICE")
    assert server.defaults()[1] == MICROPHONE
    server.plug_mic()
    session.wait_until(lambda: "NO DEVICE" not in session.screen, "it to reconnect")
    assert server.defaults()[1] == "mic"
    session.wait_until(lambda: MICROPHONE in listeners(), "the call to be back")
    assert listeners().count("mic") == 1
