"""One direction of one device, once it is open."""

from typing import Any

from echocanceller.audio.buffers.device_buffers import create_capture, create_playback
from echocanceller.audio.device import Device, Role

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
