"""Which device takes the place of one that has gone."""

import pytest

from echocanceller.audio.device import Device
from echocanceller.audio.pulse import pactl
from echocanceller.audio.pulse.listing import server_devices
from echocanceller.audio.pulse.snapshot import Snapshot
from echocanceller.audio.pulse.virtual import SPEAKER, VirtualDevices
from echocanceller.audio.routing.following import RouteFollower
from echocanceller.audio.routing.listing import find_device, list_devices
from echocanceller.audio.routing.route import Route
from tests.audio.stand_in import plan


def device(name, direction="output", is_default=False, **fields):
    return Device(0, name, direction, "PulseAudio", 2, 48000, is_default, 0, name, **fields)


MIC, OURS = device("mic", "input"), device(SPEAKER, is_default=True, priority=9000)
LAPTOP, DOCK, HEADSET = (device(name, priority=n) for n, name in enumerate(("laptop", "dock", "headset")))


def behind_our_default(speaker=LAPTOP, mic=MIC, **choices):
    own_devices = VirtualDevices(make_default=True)
    own_devices.picks |= {kind: [name] for kind, name in choices.items()}
    return RouteFollower(Route(mic, speaker, followed=("mic", "speaker")), own_devices)


def speakers_taken(follower, *situations):
    return [(follower.update([MIC, OURS, *present]), follower.route.speaker)[1] for present in situations]


def test_with_no_choice_made_the_highest_priority_wins():
    situations = [LAPTOP], [LAPTOP, DOCK], [LAPTOP, DOCK, HEADSET], [LAPTOP, DOCK]
    assert speakers_taken(behind_our_default(), *situations) == [LAPTOP, DOCK, HEADSET, DOCK]


def test_the_users_choice_wins_even_if_it_was_unplugged_at_the_start():
    situations = [LAPTOP], [LAPTOP, HEADSET], [LAPTOP, DOCK, HEADSET]
    assert speakers_taken(behind_our_default(sink="dock"), *situations) == [LAPTOP, HEADSET, DOCK]


def test_an_empty_jack_a_virtual_cable_and_a_filter_in_front_of_us_are_passed_over():
    empty_jack = device("jack", priority=50, available=False)
    cable, cable_end = device("cable", flows_into=("end",)), device("end", "input")
    equaliser = device("equaliser", priority=50, flows_into=(SPEAKER,))
    ours, far = device(SPEAKER, flows_into=(f"{SPEAKER}.monitor",)), device(f"{SPEAKER}.monitor", "input")
    follower = RouteFollower(Route(MIC, DOCK, far, followed=("speaker",)), VirtualDevices(make_default=True))
    follower.update([MIC, ours, far, empty_jack, cable, cable_end, equaliser, LAPTOP])
    assert (follower.route.speaker, follower.missing) == (LAPTOP, {})
    follower.update([MIC, ours, far, equaliser])
    assert "howl" in follower.missing["speaker"]


@pytest.mark.parametrize(("name", "is_used"), [("laptop.monitor", False), ("cable.monitor", True)])
def test_a_monitor_is_the_microphone_only_if_the_user_chose_it(name, is_used):
    monitor = device(name, "input")
    follower = behind_our_default(mic=monitor, source=name)
    follower.update([LAPTOP, monitor])
    assert follower.missing == ({} if is_used else {"mic": "There is no microphone."})
    follower.update([LAPTOP, monitor, MIC])
    assert (follower.route.mic, follower.missing) == (monitor if is_used else MIC, {})


def test_speakers_whose_monitor_has_already_gone_are_passed_over():
    monitors = [device(f"{name}.monitor", "input") for name in ("dock", "laptop")]
    follower = RouteFollower(Route(MIC, reference=monitors[0], followed=("reference",)))
    follower.update([MIC, DOCK, LAPTOP, monitors[1]])
    assert follower.route.reference == monitors[1]


@pytest.mark.parametrize(
    ("named", "now"),
    [
        ("bluez_sink.00_1B_66_AA_BB_CC.a2dp_sink", "bluez_sink.00_1B_66_AA_BB_CC.handsfree_head_unit"),
        ("bluez_output.00_1B_66_AA_BB_CC.1", "bluez_output.00:1B:66:AA:BB:CC"),
    ],
)
def test_a_headset_named_in_one_profile_is_found_in_another(named, now):
    others = [device("bluez_sink.00_1B_66_AA_BB_CD.a2dp_sink"), LAPTOP]
    assert find_device([*others, device(now)], "output", named).server_name == now


def test_priority_and_an_empty_jack_are_read_from_pulseaudio(monkeypatch):
    def sink(number, bus, plugged):
        ports = f"\tPorts:\n\t\tjack: Jack (type: Line, priority: 9900, {plugged})\n\tActive Port: jack\n"
        properties = f'\tProperties:\n\t\tdevice.class = "sound"\n\t\tdevice.bus = "{bus}"\n'
        return f"Sink #{number}\n\tName: {bus}\n{properties}{ports}"

    monkeypatch.setattr(
        pactl, "pactl", lambda *_: sink(0, "pci", "available") + sink(1, "usb", "not available")
    )
    nothing = {"sink": [], "source": []}
    server = Snapshot(nothing, {"sink": "", "source": ""}, nothing | {"sink": pactl.entries("sinks")})
    assert [(d.priority, d.available) for d in server_devices(server, 0, 0)] == [(9030, True), (9040, False)]


@pytest.mark.parametrize("reference", [None, "system"])
def test_under_portaudio_the_default_is_followed_and_a_named_device_is_waited_for(portaudio, reference):
    mics, speakers = ["Mic (Dock)", "Mic (Laptop)"], ["Speakers (Dock)", "Speakers (Laptop)"]
    portaudio.add_windows(mics, speakers, mics[0], speakers[0])
    following, named = (
        RouteFollower(plan(reference=reference)),
        RouteFollower(plan("dock", "dock", reference=reference)),
    )
    portaudio.apis.clear()
    portaudio.devices.clear()
    portaudio.add_windows(mics[1:], speakers[1:], mics[1], speakers[1])
    for follower in (following, named):
        follower.update(list_devices())
    assert not following.missing
    assert all("Laptop" in device.name for device in following.route.devices.values())
    assert named.missing.keys() == named.route.devices.keys()
    assert named.missing["mic"] == '"Mic (Dock)" is unplugged.'
