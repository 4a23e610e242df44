"""Windows lists each device under four APIs, and two aliases."""

import pytest

from echocanceller import InputError
from echocanceller.audio.routing.listing import list_devices
from echocanceller.audio.routing.planning import session_rate
from tests.audio.stand_in import WASAPI, plan

MIC = "Microphone Array (Realtek(R) Audio)"
SPEAKERS = "Speakers/Headphones (Realtek(R) Audio)"
MONITOR = "DELL U2720Q (Intel(R) Display Audio)"
HEADSET = "Speakers (Logitech USB Headset)"
CABLE_IN, CABLE_OUT = "CABLE Input (VB-Audio Virtual Cable)", "CABLE Output (VB-Audio Virtual Cable)"
MICS = [CABLE_OUT, MIC, "Stereo Mix (Realtek(R) Audio)"]
OUTPUTS = [CABLE_IN, "CABLE In 16ch (VB-Audio Virtual Cable)", "CABLE-A Input (VB-Audio Cable A)"]
OUTPUTS += [SPEAKERS, MONITOR, HEADSET]
KERNEL_STREAMING = [
    ("Microphone Array 1 (Realtek HD Audio Mic input with SST)", 2, 0),
    ("Speakers 1 (Realtek HD Audio output with SST)", 0, 2),
    ("CABLE Output (VB-Audio Point)", 8, 0),
]


@pytest.fixture(params=["en", "de"])
def laptop(portaudio, request):
    """The default output is the screen's, whose name does not give it away as a speaker."""
    portaudio.add_windows(MICS, OUTPUTS, MIC, MONITOR, KERNEL_STREAMING, request.param)


def numbers(direction, *beginnings):
    found = [d.number for d in list_devices() if d.direction == direction and d.name.startswith(beginnings)]
    assert len(found) >= 3
    return found


def test_wasapi_is_the_default_and_what_a_name_means(laptop):
    route = plan()
    assert [(d.name, d.api) for d in route.devices.values()] == [(MIC, WASAPI), (MONITOR, WASAPI)]
    assert session_rate(route.mic) == 48000
    route = plan("microphone array", "realtek", reference="cable output", send="cable-a")
    assert {device.api for device in route.devices.values()} == {WASAPI}


def test_another_api_can_still_be_named(laptop):
    route = plan("array mme", "dell directsound")
    assert (route.mic.api, route.speaker.api) == ("MME", "Windows DirectSound")
    assert plan(0).mic.number == 0


def test_each_device_is_shown_once(laptop, cli):
    shown = cli("devices").stdout
    assert [shown.count(name[:28]) for name in MICS + OUTPUTS] == [1] * 9
    assert "Mapper" not in shown
    assert len(cli("devices", "--json").summary["inputs"]) == 3 * len(MICS) + 4


def test_no_entry_of_the_speakers_takes_the_voice(laptop):
    entries = numbers("output", "DELL", "Microsoft", "Prim")
    assert len(entries) == 5
    for send in entries:
        for others in [{"speaker": speaker} for speaker in entries] + [{"reference": "cable output"}]:
            with pytest.raises(InputError, match="howl"):
                plan(send=send, **others)


def test_no_entry_of_the_microphone_is_a_reference(laptop):
    entries = numbers("input", "Microphone", "Microsoft", "Prim")
    assert len(entries) == 6
    for mic in entries:
        for reference in entries:
            with pytest.raises(InputError, match="both microphone and reference"):
                plan(mic, reference=reference)


def test_no_entry_of_a_cable_closes_a_loop(laptop):
    for reference in numbers("input", "CABLE Output"):
        for output in numbers("output", "CABLE In"):
            for role in ("send", "speaker"):
                with pytest.raises(InputError, match="comes back"):
                    plan(reference=reference, **{role: output})
        for send in numbers("output", "CABLE-A", "Speakers (Logitech"):
            assert plan(reference=reference, send=send).send.number == send


def test_an_alias_of_a_cable_closes_a_loop(portaudio):
    portaudio.add_windows(MICS, OUTPUTS, MIC, CABLE_IN)
    for alias in ("sound mapper", "primary sound driver"):
        with pytest.raises(InputError, match="comes back"):
            plan(reference="cable output", speaker=alias)


def test_stereo_mix_carries_its_own_cards_output(laptop):
    with pytest.raises(InputError, match="comes back"):
        plan(reference="stereo mix", speaker=SPEAKERS)
    assert plan(reference="stereo mix", speaker=MONITOR).speaker.name == MONITOR


def test_names_that_mme_cuts_alike_stay_different_devices(portaudio):
    one, other = (f"Digital Output (High Definition Audio {end})" for end in ("Device", "Bus"))
    portaudio.add_windows(MICS, [one, other], MIC, one)
    assert plan(send=other).send.name == other
    with pytest.raises(InputError, match="howl"):
        plan(send=numbers("output", "Digital")[1])
