"""`--reference-device system` where there is no sound server. tests/live has it on one."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from echocanceller import InputError, RunError
from echocanceller.audio.buffers.mixer import create_mixer
from echocanceller.audio.graph.graph import create_graph, handle_for
from echocanceller.audio.graph.processor import create_processor
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.routing.following import RouteFollower
from echocanceller.audio.routing.listing import list_devices
from echocanceller.jit.locks import Lock
from tests.audio.stand_in import plan

MIC, SPEAKERS = "Microphone Array (Realtek(R) Audio)", "Speakers (Realtek(R) Audio)"
HEADSET, CABLE = "Headset Earphone (Jabra Evolve)", "CABLE Input (VB-Audio Virtual Cable)"


@pytest.fixture
def laptop(portaudio):
    portaudio.add_windows([MIC], [CABLE, SPEAKERS, HEADSET], MIC, SPEAKERS)


class PatchedPyAudio:
    """Lists WASAPI's devices as PyAudioWPatch does, and takes only the mixer's own format."""

    def __init__(self, channels):
        self.channels, self.streams, self.is_terminated = channels, [], False

    def get_device_info_generator_by_host_api(self, *, host_api_type):
        listed = [(SPEAKERS, 0, self.channels), (MIC, 2, 0), (f"{SPEAKERS} [Loopback]", self.channels, 0)]
        for index, (name, ins, outs) in enumerate(listed, 7):
            channels = {"maxInputChannels": ins, "maxOutputChannels": outs}
            yield {"index": index, "name": name, "defaultSampleRate": 44100.0} | channels

    def open(self, **options):
        if (options["rate"], options["channels"]) != (44100, self.channels):
            raise OSError(-9997, "Invalid sample rate")
        stream = SimpleNamespace(**options, start_stream=lambda: setattr(stream, "start", True))
        stream.get_input_latency = lambda: 0.022
        self.streams.append(stream)
        return stream

    def terminate(self):
        self.is_terminated = True


def patch_in(monkeypatch, channels):
    patched = PatchedPyAudio(channels)
    module = SimpleNamespace(PyAudio=lambda: patched, paWASAPI=13, paFloat32=1, paContinue=0)
    monkeypatch.setitem(sys.modules, "pyaudiowpatch", module)
    return patched


@pytest.mark.parametrize(
    ("named", "meant"),
    [(None, SPEAKERS), ("sound mapper", SPEAKERS), ("jabra", HEADSET), ("jabra mme", HEADSET)],
)
def test_on_windows_it_is_the_loopback_of_the_speakers(laptop, named, meant):
    route = plan(speaker=named, reference="System", send="cable")
    assert (route.speaker, route.reference.name) == (None, f"{meant} [Loopback]")
    follower = RouteFollower(route)
    follower.update(list_devices())
    assert (follower.route, follower.missing) == (route, {})


def test_the_voice_may_not_go_where_it_is_recorded(laptop):
    with pytest.raises(InputError, match="comes back"):
        plan(speaker="jabra", reference="system", send="jabra directsound")


@pytest.mark.parametrize(
    ("platform", "api", "advice"), [("darwin", "Core Audio", "BlackHole"), ("linux", "ALSA", "PipeWire")]
)
def test_elsewhere_it_says_what_to_install(portaudio, monkeypatch, platform, api, advice):
    portaudio.add_api(api, [("Built-in Microphone", 1, 0), ("Built-in Speakers", 0, 2)], 48000.0)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(InputError, match=advice):
        plan(reference="system")


@pytest.mark.parametrize(
    ("frame", "stereo"),
    [([1, 2], [1, 2]), ([1, 2, 4, 8], [5, 10]), ([1, 2, 10, 0, 4, 8], [12.071, 17.071])],
)
def test_what_plays_reaches_the_far_input_as_stereo(laptop, monkeypatch, frame, stereo):
    patched, driver = patch_in(monkeypatch, len(frame)), PortAudioDriver(0.02)
    far = driver.open(plan(reference="system").reference, "reference", 2).buffer
    driver.start(
        handle_for(
            create_graph(
                create_processor(16000, 2, Lock().address),
                create_mixer(1),
                {"reference": far},
                [0],
                0.1,
                "reference",
            )
        )
    )
    output, source = patched.streams
    assert (output.start, output.output_device_index, source.start, source.input_device_index) == (1, 7, 1, 9)
    assert output.stream_callback(None, 441, {}, 0) == (bytes(441 * 4 * len(frame)), 0)

    for _ in range(2):
        source.stream_callback(np.tile(np.float32(frame), 441).tobytes(), 441, {}, 0)
    assert (far.ring.sample_rate, far.ring.written) == (44100, 882)
    assert np.allclose(far.ring.read(0, 882), stereo, atol=1e-3)
    driver.close()
    assert patched.is_terminated


def test_the_loopbacks_buffer_grows_with_the_others(laptop, monkeypatch):
    patched = patch_in(monkeypatch, 2)
    PortAudioDriver(0.08).open(plan(reference="system").reference, "reference", 2)
    assert [stream.frames_per_buffer for stream in patched.streams] == [1764, 1764]


def test_an_output_with_no_loopback_is_named(laptop, monkeypatch):
    patched = patch_in(monkeypatch, 2)
    with pytest.raises(RunError, match=r"Jabra.*no loopback"):
        PortAudioDriver(0.02).open(plan(speaker="jabra", reference="system").reference, "reference", 2)
    assert patched.is_terminated
