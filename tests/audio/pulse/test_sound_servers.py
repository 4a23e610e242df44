"""Wiring and default devices, on real PulseAudio and PipeWire servers."""

import os

import pytest

from echocanceller import InputError
from echocanceller.audio.pulse.virtual import MICROPHONE, SPEAKER, VirtualDevices
from echocanceller.audio.routing.listing import list_devices
from tests.audio.stand_in import plan
from tests.live.pipewire import SERVERS, running_server
from tests.live.sound_server import wait_for

pytestmark = pytest.mark.sound_server
on_pipewire = pytest.mark.parametrize("server", ["pipewire"], indirect=True)
on_pulseaudio = pytest.mark.parametrize("server", ["pulseaudio"], indirect=True)


@pytest.fixture(params=SERVERS)
def server(request, monkeypatch, portaudio):
    portaudio.add_api("ALSA", [("pulse", 32, 32), ("default", 32, 32)], 44100.0, "default", "default")
    with running_server(request.param) as server:
        for name in os.environ.keys() - server.env.keys():
            monkeypatch.delenv(name)
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        yield server


def refused(**devices):
    try:
        plan(**devices)
    except InputError as error:
        assert "howl" in str(error)
        return True
    return False


def test_a_loop_is_seen_through_remaps_combined_sinks_and_loopbacks(server):
    for name in ("cable", "spare", "relayed", "clean"):
        server.add_sink(name, name)
    for module in (
        "remap-sink sink_name=front master=cable",
        "remap-sink sink_name=outer master=front",
        "remap-source source_name=tap master=cable.monitor",
        "remap-sink sink_name=equaliser master=speaker",
        "combine-sink sink_name=both slaves=spare,cable",
        "loopback source=relayed.monitor sink=cable",
    ):
        server.pactl("load-module", *f"module-{module}".split())
    wait_for(lambda: refused(reference="tap", send="relayed"), "the last module to be linked")
    for output in ("cable", "front", "outer", "both"):
        assert refused(reference="tap", send=output)
    assert refused(reference="cable.monitor", speaker="outer")
    assert refused(send="air")
    assert refused(reference="tap", send="equaliser")
    assert not refused(reference="tap", speaker="equaliser", send="clean")
    assert not refused(reference="front.monitor", send="cable")  # Sound does not flow upstream.


@on_pulseaudio
def test_programs_that_play_and_record_are_no_wiring(server):
    server.add_sink("clean", "Clean")
    server.spawn(["pacat", "--device=speaker", "/dev/zero"])
    server.spawn(["pacat", "--record", "--device=clean.monitor", "/dev/null"])
    wait_for(lambda: server.pactl("list", "short", "sink-inputs"), "the player")
    wait_for(lambda: server.pactl("list", "short", "source-outputs").count("\n") == 2, "the recorder")
    assert not refused(reference="speaker.monitor", send="clean")


@on_pipewire
def test_a_virtual_cable_of_pipewires_own_is_a_loop(server):
    ends = ["media.class=Audio/Sink node.name=near_end", "media.class=Audio/Source node.name=far_end"]
    server.spawn(["pw-loopback", f"--capture-props={ends[0]}", f"--playback-props={ends[1]}"])
    wait_for(lambda: server.names() >= {"near_end", "far_end"}, "the cable")
    assert refused(reference="far_end", send="near_end")


@on_pulseaudio
@pytest.mark.parametrize(
    ("sink", "monitor"), [("speaker", "speaker.monitor"), ("Desk Speakers", "Monitor of Desk Speakers")]
)
def test_portaudios_own_list_of_the_servers_devices_adds_nothing(server, portaudio, sink, monitor):
    """Its PulseAudio API has named them in both of these ways."""
    before = [device.name for device in list_devices()]
    listed = [("Default Sink", 0, 32), ("Default Source", 32, 0), (sink, 0, 2), (monitor, 2, 0)]
    portaudio.add_api("PulseAudio", listed, 48000.0)
    assert [device.name for device in list_devices()] == before
    assert refused(reference=monitor, speaker="Default Sink")


@on_pulseaudio
def test_a_sound_card_is_the_same_device_under_alsa(server, portaudio):
    card = 'sink_properties="device.description=Built-in alsa.card=0 alsa.device=0"'
    server.pactl("load-module", "module-null-sink", "sink_name=card", card)
    portaudio.add_api("ALSA", [("HDA Intel PCH: ALC257 Analog (hw:0,0)", 0, 2)], 44100.0)
    assert refused(speaker="card", send="hw:0,0")
    assert refused(reference="card.monitor", speaker="hw:0,0")
    assert plan(speaker="hw:0,0").speaker.api == "ALSA"


def run_as_default(server, meanwhile=lambda: None, killed=False):
    with VirtualDevices(make_default=True) as devices:
        devices.create()
        wait_for(lambda: server.defaults() == (SPEAKER, MICROPHONE), "the defaults to change")
        meanwhile()
        if not killed:
            devices.remove()
    if killed:
        with VirtualDevices(make_default=False):
            assert SPEAKER not in server.names()


@on_pipewire
@pytest.mark.parametrize("killed", [False, True])
def test_a_user_who_chose_no_default_is_left_with_none(server, killed):
    run_as_default(server, killed=killed)
    assert server.choices() == {}
    wait_for(lambda: server.defaults() == ("speaker", "mic"), "the defaults to return")
    server.add_ranked_sink("headset", "Headset", 1010)
    wait_for(lambda: server.defaults()[0] == "headset", "a headset that is plugged in to take over")


@on_pipewire
@pytest.mark.parametrize("killed", [False, True])
def test_the_choice_of_a_device_that_is_unplugged_is_kept(server, killed):
    server.add_ranked_sink("favourite", "Favourite", 500)
    server.pactl("set-default-sink", "favourite")
    server.unplug("favourite")
    run_as_default(server, killed=killed)
    assert server.choices() == {"sink": "favourite"}
    server.add_ranked_sink("favourite", "Favourite", 500)
    wait_for(lambda: server.defaults()[0] == "favourite", "the choice to hold")


def test_a_choice_made_meanwhile_stands(server):
    run_as_default(server, lambda: server.pactl("set-default-sink", "air"))
    wait_for(lambda: server.defaults() == ("air", "mic"), "the choice to hold")
