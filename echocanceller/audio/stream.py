"""One direction of one device, once it is open, and what a driver of such streams must do."""

from typing import Any, Protocol

from echocanceller.audio.buffers.device_buffers import create_capture, create_playback
from echocanceller.audio.device import Device, Role
from echocanceller.jit.handle import Handle

BLOCK_S = 0.01  # The period that each device is asked for.
MIC, REFERENCE, SPEAKER, SEND = range(4)
PORTS: dict[Role, int] = {"mic": MIC, "reference": REFERENCE, "speaker": SPEAKER, "send": SEND}
"""Compiled code knows each role by a number."""
STREAM_NAMES: dict[Role, str] = {
    "mic": "microphone",
    "reference": "reference",
    "speaker": "speaker",
    "send": "voice",
}
"""As a desktop's mixer shows them, after "echocanceller"."""


class Stream:
    def __init__(
        self, device: Device, tag: str, sample_rate: int, channels: int, period_s: float, latency_s: float
    ) -> None:
        """The device moves `period_s` at a time, and delays the sound by `latency_s` as far as it tells."""
        self.device, self.tag = device, tag
        self.period_s, self.latency_s = period_s, latency_s
        create = create_capture if device.direction == "input" else create_playback
        self.buffer: Any = create(sample_rate, channels)


class Driver(Protocol):
    """Opens streams, and moves their audio through a graph on threads that run no Python."""

    error: Exception | None
    reference_lead_s: float
    """How far the reference must be read ahead so that it precedes its echo, if we play it."""
    recorded_reference_lead_s: float
    """The same if it is recorded. The microphone is then held back by this much."""

    def open(self, device: Device, role: Role, channels: int, is_movable: bool = False) -> Stream:
        """It moves no audio before `start`. The user may move it to another device if it `is_movable`."""

    def start(self, graph: Handle) -> None: ...

    @property
    def threads(self) -> list[int]:
        """The system's numbers for those that move audio, as far as they are known."""

    @property
    def advice(self) -> str:
        """What the user should change in the system's settings for the microphone, if anything."""

    def close(self) -> None: ...
