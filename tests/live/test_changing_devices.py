"""`live --system` on a laptop whose devices come and go."""

import subprocess
import time

import numpy as np
import pytest
import soundfile

from tests.listening import level_db
from tests.live.laptop import Laptop
from tests.live.sound_server import wait_for

pytestmark = pytest.mark.sound_server

SPEAKER, MICROPHONE = "echocanceller_speaker", "echocanceller_microphone"
RATE = 16000
ADDRESS = "00_1B_66_AA_BB_CC"

on_both = pytest.mark.parametrize("server", ["pulseaudio", "pipewire"], indirect=True)


@pytest.fixture
def laptop(server):
    return Laptop(server)


def play_steadily(server, tmp_path):
    soundfile.write(tmp_path / "steady.wav", np.full(120 * 8000, 0.1), 8000)
    return server.play(SPEAKER, tmp_path / "steady.wav")


def wait_to_hear(heard, seconds=0.3):
    """Until that much more has been recorded, and its end is not digital silence."""
    stop = len(heard()) + seconds * RATE
    wait_for(lambda: len(heard()) > stop and heard()[-RATE // 10 :].all(), "sound")


def loudest_db(samples):
    return max(level_db(piece) for piece in np.array_split(samples, len(samples) * 10 // RATE))


@on_both
def test_undocking_goes_on_through_the_laptop_and_docking_returns_with_no_echo_between(
    server, laptop, live, ear, speech
):
    session = live("--system", "--make-default")
    raw, clean = ear("air.monitor"), ear(MICROPHONE)
    server.play(SPEAKER, speech / "far.wav")

    def filter_db():
        return session.figure("filter alone") or 0

    session.wait_until(lambda: filter_db() >= 20, "the filter to learn")
    start = len(clean())
    laptop.unplug("speaker")
    laptop.unplug("mic")
    laptop.wait_for_use(speaker="laptop", microphone="laptop_mic")
    session.wait_to_show("Laptop Speakers")
    session.wait_until(lambda: len(clean()) > start + 2 * RATE and filter_db() >= 20, "the other room")

    laptop.plug("mic")
    laptop.plug("speaker")
    laptop.wait_for_use(speaker="speaker", microphone="mic")
    docked = len(clean())
    session.wait_until(lambda: len(clean()) > docked + 2 * RATE, "the call to go on")
    assert loudest_db(clean()[start:]) < level_db(raw()[start:]) - 20
    assert session.quit()["devices"]["speaker"] == "Desk Speakers"


@on_both
def test_playback_goes_on_while_the_microphone_is_opened_replaced_and_closed(
    server, laptop, live, ear, tmp_path
):
    session = live("--system", "--make-default")
    speakers = ear("speaker.monitor")
    play_steadily(server, tmp_path)
    wait_to_hear(speakers)
    session.wait_to_show("MIC OFF")
    laptop.wait_for_use(microphone=None)
    start, stream = len(speakers()), laptop.stream("echocanceller speaker")
    with (tmp_path / "call.raw").open("wb") as file:
        call = server.listen(MICROPHONE, file)
    laptop.wait_for_use(microphone="mic")
    laptop.unplug("mic")
    laptop.wait_for_use(microphone="laptop_mic")
    wait_to_hear(lambda: np.fromfile(tmp_path / "call.raw", np.float32))
    laptop.unplug("laptop_mic")
    session.wait_to_show('"Laptop Microphone" is unplugged')
    laptop.wait_for_use(microphone=None)  # And not a monitor.
    laptop.plug("laptop_mic")
    laptop.plug("mic")
    laptop.wait_for_use(microphone="mic")
    server.end(call)
    laptop.wait_for_use(microphone=None)
    wait_to_hear(speakers)
    assert laptop.stream("echocanceller speaker") == stream
    # A real machine can stall. test_runner.py allows no gap at all, on a simulated clock.
    assert np.sum(speakers()[start:] < 0.05) < 0.15 * RATE


@on_both
def test_devices_picked_in_the_menu_are_taken_and_the_call_stays_in_the_path(server, laptop, live, ear):
    session = live("--system", "--make-default")
    server.spawn(["pacat", "--client-name=Call out", "--latency-msec=100", "/dev/zero"])
    server.spawn(["parec", "--client-name=Call in", "--latency-msec=100", "/dev/null"])

    def call_is_in_the_path():
        on = laptop.stream("Call out")[1], laptop.stream("Call in")[1]
        return on == server.defaults() == (SPEAKER, MICROPHONE)

    wait_for(call_is_in_the_path, "the call to start")
    # The last pair are those already in use, whose streams the server then moves onto our own devices.
    for speaker, mic in [
        ("laptop", "laptop_mic"),
        ("speaker", "laptop_mic"),
        ("laptop", "mic"),
        ("laptop", "mic"),
    ]:
        server.pactl("set-default-sink", speaker)
        server.pactl("set-default-source", mic)
        time.sleep(0.3)
        wait_for(call_is_in_the_path, "the call to be back")
        laptop.wait_for_use(speaker=speaker, microphone=mic)
    wait_to_hear(ear(MICROPHONE))
    session.quit()
    wait_for(lambda: server.defaults() == ("laptop", "mic"), "the user's last choice")


@pytest.mark.parametrize(
    ("server", "options"), [("pulseaudio", ["--make-default"]), ("pipewire", [])], indirect=["server"]
)
def test_a_stream_moved_in_a_mixer_stays_there_unless_that_is_a_loop(
    server, laptop, live, ear, tmp_path, options
):
    live("--system", *options)
    clean, speakers = ear(MICROPHONE), ear("laptop.monitor")
    play_steadily(server, tmp_path)
    laptop.wait_for_use(speaker="speaker", microphone="mic")
    for speaker, mic in [("laptop", "laptop_mic"), (SPEAKER, MICROPHONE)]:
        laptop.move("speaker", speaker)
        laptop.move("microphone", mic)
        wait_to_hear(clean)
        wait_to_hear(speakers)
        laptop.wait_for_use(speaker="laptop", microphone="laptop_mic")
    assert speakers().max() < 0.25


@on_both
def test_without_make_default_it_follows_the_defaults_and_leaves_them_alone(server, laptop, live, ear):
    live("--system")
    ear(MICROPHONE)
    server.pactl("set-default-sink", "laptop")
    server.pactl("set-default-source", "laptop_mic")
    laptop.wait_for_use(speaker="laptop", microphone="laptop_mic")
    assert server.defaults() == ("laptop", "laptop_mic")
    laptop.unplug("laptop")
    laptop.wait_for_use(speaker="speaker")


def test_named_speakers_are_waited_for_while_the_voice_goes_on(server, laptop, live, ear):
    session = live("--system", "--output-device", "desk speakers")
    clean = ear(MICROPHONE)
    laptop.unplug("speaker")
    session.wait_to_show('"Desk Speakers" is unplugged')
    wait_to_hear(clean)
    laptop.wait_for_use(speaker=None, microphone="mic")
    laptop.plug("speaker")
    laptop.wait_for_use(speaker="speaker")


def test_the_voice_goes_on_while_the_speakers_stall(server, live, ear, tmp_path):
    session = live("--system", "--set", "suppressor.enabled=false")
    soundfile.write(tmp_path / "room.wav", np.random.default_rng(0).normal(0, 0.05, 60 * RATE), RATE)
    clean, speakers = ear(MICROPHONE), ear("speaker.monitor")
    server.play("air", tmp_path / "room.wav")
    wait_to_hear(clean)
    server.pactl("suspend-sink", "speaker", "1")
    session.wait_to_show('"Desk Speakers" is not responding')
    wait_to_hear(clean)
    start = len(clean())
    wait_to_hear(clean, 1)
    assert np.mean(clean()[start:] == 0) < 0.1
    server.pactl("suspend-sink", "speaker", "0")
    session.wait_until(lambda: "NO DEVICE" not in session.screen, "the speakers to be back")
    play_steadily(server, tmp_path)
    wait_to_hear(speakers)
    server.pactl("set-sink-mute", "speaker", "1")
    session.wait_to_show('"Desk Speakers" is muted')


@on_both
def test_a_login_with_no_devices_waits_for_them(server, live, ear, tmp_path):
    for name in ("mic", "speaker", "air"):
        server.unplug(name)
    if "auto_null" not in server.names():
        server.pactl("load-module", "module-always-sink")
    wait_for(lambda: server.defaults() == ("auto_null", "auto_null.monitor"), "the dummy output")
    session = live("--system", "--make-default")
    clean = ear(MICROPHONE)
    session.wait_to_show("There is no microphone")
    server.plug_speaker()
    play_steadily(server, tmp_path)
    wait_to_hear(ear("speaker.monitor"))
    assert not clean().any()
    server.add_sink("air", "Air", channels=1)
    server.plug_mic()
    session.wait_until(lambda: "NO DEVICE" not in session.screen, "the microphone to be taken")
    session.wait_to_show('mic "Desk Microphone", speakers "Desk Speakers"')


@pytest.mark.parametrize("server", ["pipewire"], indirect=True)
def test_an_effects_program_cannot_pull_the_speakers_stream_into_a_loop(server, laptop, live, ear, tmp_path):
    server.add_sink("effects", "Effects")
    session = live("--system", "--make-default")
    subprocess.run(["pw-link", "effects:monitor_FL", f"{SPEAKER}:playback_FL"], env=server.env, check=True)
    speakers = ear("speaker.monitor")
    play_steadily(server, tmp_path)
    laptop.move("speaker", "effects")
    session.wait_to_show('"Effects" is not used')
    laptop.wait_for_use(speaker="speaker")
    wait_to_hear(speakers)
    assert speakers().max() < 0.25
    with pytest.raises(subprocess.CalledProcessError):
        laptop.move("speaker", "effects")


@on_both
def test_a_program_that_plays_straight_to_the_speakers_is_named(server, live, ear):
    session = live("--system")
    ear(MICROPHONE)
    server.spawn(["pacat", "--client-name=Elsewhere", "--device=air", "--latency-msec=100", "/dev/zero"])
    player = server.spawn(
        ["pacat", "--client-name=Radio", "--device=speaker", "--latency-msec=100", "/dev/zero"]
    )
    session.wait_to_show(
        '✗ "Radio" plays straight to "Desk Speakers", so its echo stays. Choose "Echo Canceller"'
    )
    server.end(player)
    session.wait_until(lambda: "straight" not in session.screen, "the warning to go")


@pytest.mark.parametrize(
    ("server", "is_named"), [("pulseaudio", True), ("pipewire", False)], indirect=["server"]
)
def test_a_bluetooth_headset_changes_its_profile_when_its_microphone_opens(
    server, laptop, live, ear, tmp_path, is_named
):
    music, call = (f"bluez_sink.{ADDRESS}.{profile}" for profile in ("a2dp_sink", "handsfree_head_unit"))
    mic = f"bluez_source.{ADDRESS}.handsfree_head_unit"
    server.add_sink(music, "Headset")
    server.plug_mic(mic, "Headset Microphone", form=["rate=8000"])
    server.pactl("set-default-sink", music)
    server.pactl("set-default-source", mic)
    wait_for(lambda: server.defaults() == (music, mic), "the headset to be chosen")
    live("--system", "--make-default", *["--output-device", music] * is_named)
    in_the_room = ear("speaker.monitor"), ear("laptop.monitor")
    play_steadily(server, tmp_path)
    clean = ear(MICROPHONE)
    laptop.wait_for_use(speaker=music, microphone=mic)
    server.unplug(music)
    time.sleep(0.3)
    server.add_sink(call, "Headset", channels=1, rate=16000)
    laptop.wait_for_use(speaker=call, microphone=mic)
    wait_to_hear(ear(f"{call}.monitor"))
    wait_to_hear(clean)
    assert not any(heard().any() for heard in in_the_room)
