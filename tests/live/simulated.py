"""A canceller between simulated devices, on a simulated clock, so that a busy machine changes no result.

All of the product runs as it does live, one step at a time, apart from the driver and the sound server.
"""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
from scipy.signal import fftconvolve

from echocanceller import RunError
from echocanceller.audio.buffers import play_queue
from echocanceller.audio.device import Device
from echocanceller.audio.portaudio.callback import move_block
from echocanceller.audio.routing.route import Route
from echocanceller.audio.stream import PORTS, Stream
from echocanceller.jit.kernel import entry_point
from echocanceller.live import open_streams, runner
from echocanceller.live.canceller import LiveCanceller
from echocanceller.simulation.rooms import room_response

RATE = 16000
BLOCK = RATE // 100


@entry_point
def _move_block(graph, port, address, frames, time_s, glitch):
    move_block(graph, port, address, frames, time_s, glitch)


def device(name, direction, **fields):
    return Device(0, name, direction, "PulseAudio", 1, RATE, False, 0, name, **fields)


MIC, SPARE_MIC = device("mic", "input", priority=2), device("spare", "input", priority=1)
SPEAKER, MONITOR = device("speaker", "output"), device("speaker.monitor", "input")
FAR_END, CABLE = device("far_end.monitor", "input"), device("cable", "output")

PLAYING = Route(MIC, SPEAKER)
"""As `LiveSession` and a plain `live` have it."""
CALL = Route(MIC, SPEAKER, FAR_END, CABLE, followed=("mic",))
"""As `live --system` has it."""


class Driver:
    """In place of libpulse's. Its streams call back as PortAudio's do."""

    error, advice, threads, resting = None, "", (), False
    reference_lead_s, recorded_reference_lead_s = 0.0, 0.02

    def __init__(self):
        self.devices, self.running, self.opened, self.refused = {}, set(), [], set()
        self.speaker_latency_s = 0.0

    def open(self, device, role, channels, is_movable=False):
        if device.name in self.refused:
            raise RunError(f"Cannot open {device}.")
        self.devices[role] = device
        self.opened.append(device.name)
        return Stream(device, "", RATE, channels, 0.01, 0.01)

    def close_stream(self, role):
        del self.devices[role]
        self.running.discard(role)

    def start(self, graph):
        self.graph, self.running = graph, set(self.devices)

    def is_interrupted(self, role):
        return False

    def output_latency_s(self, role):
        return self.speaker_latency_s

    def rest(self, allowed):
        pass


class Desk:
    """Speakers, a room and a microphone. `heard[name]` gives all of a signal so far:

    "speaker" is what has left the loudspeaker, "mic" is the air at the microphone, "voice" is what the
    canceller has delivered, and "send" is what it has played into the cable.
    """

    def __init__(self, monkeypatch, route, config=None, speaker_latency_s=0.02, recorder=None):
        monkeypatch.setattr(open_streams, "PulseDriver", Driver)
        monkeypatch.setattr(open_streams, "libpulse", lambda: True)
        monkeypatch.setattr(runner, "compile_streams", lambda route: None)
        monkeypatch.setattr(play_queue, "read_system_time_s", lambda: self.time_s)
        self._blocks, self._sounds, self._frames = defaultdict(list), {}, 0
        self.runner = runner.Runner(
            route, LiveCanceller(RATE, config, 1), deliver=self._blocks["voice"].append
        )
        self.runner.recorder = recorder
        self.runner.canceller.attach()
        self.devices, self.to_play = self.runner.devices, self.runner.to_play
        self.devices.server = SimpleNamespace(is_listened_to=True, check=lambda *_, **__: set())
        self._streams = open_streams.OpenStreams(route, 0.02)
        self.driver = self._streams.driver
        self.driver.speaker_latency_s = speaker_latency_s
        self.stalled = set()
        """The roles whose devices move no audio."""
        self._glitched = set()
        self._in_speaker = np.zeros(round(speaker_latency_s * RATE), np.float32)
        self._monitored = self._last_mic = np.zeros(BLOCK, np.float32)
        self._response = room_response(RATE, 1, rt60_s=0.15, delay_ms=10, gain_db=-10)
        self._ringing, self._random = np.zeros(len(self._response) + BLOCK - 1), np.random.default_rng(0)
        self.run(0.5)

    @property
    def time_s(self):
        return self._frames / RATE

    def heard(self, name, since_s=0):
        """Only "voice" has gaps left out, and so is not on the clock."""
        return np.concatenate(self._blocks[name])[round(since_s * RATE) :]

    def sound(self, source, samples):
        """From now on: "air" is a talker, "reference" the far end, and "speaker" another program."""
        self._sounds[source] = self._frames, samples

    def plug(self, *devices):
        """These are now all the devices that there are."""
        self.devices._follower.update(list(devices))

    def run(self, seconds, *, has_python=True):
        """Without Python, only the audio thread runs, as when another thread holds the GIL."""
        for _ in range(round(100 * seconds)):
            if has_python and self._frames % (10 * BLOCK) == 0:
                assert self.devices.step(self._streams, self.time_s)
            self._move_audio(self.driver.running - self.stalled)
            if has_python:
                self.runner.step(self.time_s + 1e-9 * self._frames)

    def suspend(self, seconds):
        """The whole process stands still, and the devices lose what they get meanwhile."""
        for _ in range(round(100 * seconds)):
            self._move_audio(set())
        self._glitched = set(self.driver.running)

    def _move_audio(self, roles):
        far_end, talker, program = (self._next(source) for source in ("reference", "air", "speaker"))
        self._frames += BLOCK
        is_monitor = self.driver.devices.get("reference") == MONITOR
        self._call("reference", roles, self._monitored if is_monitor else far_end)
        self._monitored = self._call("speaker", roles) + program
        played, self._in_speaker = np.split(np.append(self._in_speaker, self._monitored), [BLOCK])
        self._ringing += fftconvolve(played, self._response)
        mic = (self._ringing[:BLOCK] + talker + self._random.normal(0, 1e-4, BLOCK)).astype(np.float32)
        self._ringing = np.append(self._ringing[BLOCK:], np.zeros(BLOCK))
        # Each further channel is a sample farther from it all, and has a hiss of its own.
        air, channels = np.append(self._last_mic, mic), self.driver.devices.get("mic", MIC).channels
        further = [air[BLOCK - n : -n] + self._random.normal(0, 1e-4, BLOCK) for n in range(1, channels)]
        self._call("mic", roles, np.stack([mic, *further], axis=1).astype(np.float32))
        self._last_mic = mic
        for name, block in (("speaker", played), ("mic", mic), ("send", self._call("send", roles))):
            self._blocks[name].append(block)

    def _next(self, source):
        start, samples = self._sounds.get(source, (0, ()))
        block = np.zeros(BLOCK, np.float32)
        piece = samples[self._frames - start :][:BLOCK]
        block[: len(piece)] = piece
        return block

    def _call(self, role, roles, block=None):
        block = np.zeros(BLOCK, np.float32) if block is None else block
        if role in roles:
            address = self.driver.graph.address
            _move_block(address, PORTS[role], block.ctypes.data, BLOCK, self.time_s, role in self._glitched)
            self._glitched.discard(role)
        return block
