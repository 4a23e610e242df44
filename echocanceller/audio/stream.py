"""One direction of one device, once it is open, and what a driver of such streams must do."""

import itertools
import os
from typing import Any, Protocol

from echocanceller.audio.buffers.device_buffers import create_capture, create_playback
from echocanceller.audio.device import Device
from echocanceller.jit.handle import Handle

BLOCK_S = 0.01

_numbers = itertools.count()


def new_tag() -> str:
    """Tells a stream from all others on the sound server."""
    return f"{os.getpid()}-{next(_numbers)}"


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
    """Opens a connection's streams, and moves their audio through its circuit on threads without Python."""

    error: Exception | None
    reference_lead_s: float
    """How far the reference must be read ahead so that it precedes its echo, if we play it."""
    recorded_reference_lead_s: float
    """The same if it is recorded. The microphone is then held back by this much."""

    def open(self, device: Device, role: int, name: str, channels: int) -> Stream: ...

    def start(self, circuit: Handle) -> None: ...

    @property
    def threads(self) -> list[int]:
        """The system's numbers for those that move audio, as far as they are known."""

    @property
    def advice(self) -> str:
        """What the user should change in the system's settings for the microphone, if anything."""

    @property
    def resting(self) -> bool: ...

    def rest(self, wanted: bool, quiet_since_s: float) -> None:
        """Pause the speaker, unless the far input has carried sound since then; or resume."""

    def close(self) -> None: ...
