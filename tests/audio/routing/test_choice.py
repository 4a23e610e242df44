"""Finding devices and refusing routes, against a stand-in for sounddevice."""

import sys
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from echocanceller import InputError
from echocanceller.audio.device import Device
from echocanceller.audio.routing.listing import find_device
from echocanceller.audio.routing.planning import DeviceRequest, plan_route
from echocanceller.cli.app import app

# Name, input channels, output channels.
DEVICES = [
    ("Laptop Microphone", 1, 0),
    ("Laptop Speakers", 0, 2),
    ("USB Microphone", 4, 0),
    ("Studio Speakers", 0, 2),
    ("Headphones", 0, 2),
    ("BlackHole 2ch", 2, 2),
    ("BlackHole 16ch", 16, 16),
    ("CABLE-A Output (VB-Audio Cable A)", 2, 0),
    ("CABLE Input (VB-Audio Virtual Cable)", 0, 2),
    ("CABLE Output (VB-Audio Virtual Cable)", 2, 0),
]


class PortAudioError(Exception):
    pass


@pytest.fixture
def library(monkeypatch):
    def open_stream(samplerate, **options):
        if samplerate not in fake.rates:
            raise PortAudioError("Invalid sample rate", -9997)
        nothing = {"start": lambda: None, "close": lambda ignore_errors: None}
        fake.streams.append(SimpleNamespace(samplerate=samplerate, **options, **nothing))
        return fake.streams[-1]

    fake = SimpleNamespace(
        devices=DEVICES,
        _initialized=1,
        rates=[48000],
        streams=[],
        default=SimpleNamespace(device={"input": 0, "output": 1}),
        query_hostapis=lambda: [{"name": "Core Audio"}],
        query_devices=lambda: [
            dict(
                name=name,
                hostapi=0,
                max_input_channels=ins,
                max_output_channels=outs,
                default_samplerate=96e3,
                default_low_input_latency=0.01,
                default_low_output_latency=0.01,
            )
            for name, ins, outs in fake.devices
        ],
        _StreamBase=open_stream,
        _ffi=SimpleNamespace(cast=lambda kind, address: address),
        PortAudioError=PortAudioError,
    )
    monkeypatch.setitem(sys.modules, "sounddevice", fake)
    return fake


def refusal(*arguments, status):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == status
    return result.stderr


def plan(mic=None, speaker=None, channels=(), **others):
    return plan_route(DeviceRequest(mic, speaker, channels, None, **others))


def test_missing_portaudio_says_how_to_install_it(monkeypatch, tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    for command in ("live", "devices", "doctor"):
        assert "apt install libportaudio2" in refusal(command, status=1)


def test_portaudio_that_does_not_start_is_no_traceback(monkeypatch, tmp_path):
    (tmp_path / "sounddevice.py").write_text(
        "class PortAudioError(Exception): ...\nraise PortAudioError('no')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    for command in ("live", "devices", "doctor"):
        assert "PortAudio would not start" in refusal(command, status=1)


def test_no_device_points_to_the_demo(library):
    library.devices = []
    for command in ("live", "devices", "doctor"):
        assert "echocanceller demo" in refusal(command, status=1)


def test_an_unknown_or_ambiguous_name_lists_the_candidates(library):
    assert "USB Microphone" in refusal("live", "--input-device", "webcam", status=2)
    said = refusal("live", "--input-device", "microphone", status=2)
    assert "Laptop Microphone" in said and "USB Microphone" in said and "BlackHole" not in said


def test_a_device_that_refuses_every_rate_says_what_to_set(library):
    library.rates = []
    assert "Set it to 48000 Hz" in refusal("live", status=1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--system", "--play", "x.wav"], "choose one"),
        (["--make-default"], "needs --system"),
        (["--duration", "0"], "more than 0"),
        (["--rate", "4000"], "from 8000"),
        (["--buffer-ms", "nan"], "from 5 to 500"),
        (["--mic-channel", "left"], "numbers from 1"),
        (["--mic-channel", "2"], "no channel 2"),
        (["--play", "missing.wav"], "missing.wav"),
    ],
)
def test_bad_usage_names_its_cause(library, arguments, words):
    assert words in refusal("live", *arguments, status=2)


def test_an_earlier_recording_is_not_overwritten(library, tmp_path):
    (tmp_path / "mic.wav").write_text("precious")
    assert "already holds" in refusal("live", "--record", str(tmp_path), status=2)
    assert (tmp_path / "mic.wav").read_text() == "precious"


@pytest.mark.parametrize("name", [2, "2", "usb", "microphone USB"])
def test_a_device_is_found_by_number_or_words(library, name):
    assert plan(mic=name).mic.name == "USB Microphone"


@pytest.mark.parametrize(
    "devices",
    [
        dict(send="Laptop Speakers"),
        dict(send="Studio Speakers"),
        dict(reference="BlackHole 2ch", send="Laptop Speakers"),
        dict(reference="BlackHole 2ch", send="BlackHole 2ch"),
        dict(reference="BlackHole 2ch", speaker="BlackHole 2ch"),
        dict(reference="cable output", send="cable input"),
        dict(mic="cable output", send="cable input"),
    ],
)
def test_a_route_that_would_howl_is_refused(library, devices):
    with pytest.raises(InputError, match="howl"):
        plan(**devices)


def test_headphones_and_two_cables_are_allowed(library):
    assert plan(speaker="Headphones", send="Headphones").send.name == "Headphones"
    route = plan(reference="BlackHole 2ch", speaker="Laptop Speakers", send="BlackHole 16ch")
    assert len({device.name for device in route.devices.values()}) == 4


def test_words_that_also_match_a_monitor_mean_the_microphone():
    names = {"Monitor of USB Audio": "usb_out.monitor", "USB Audio": "usb_in"}
    monitor, mic = devices = [
        Device(number, name, "input", "PulseAudio", 2, 48000, False, 0, names[name])
        for number, name in enumerate(names)
    ]
    assert find_device(devices, "input", "usb") == mic
    assert find_device(devices, "input", "monitor usb") == monitor
    with pytest.raises(InputError, match="Several"):
        find_device(devices, "input", "usb", monitors_too=True)
