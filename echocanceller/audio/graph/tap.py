"""Lets a Python thread read, at its own pace, what the pump has done."""

from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.device_buffers import RING_S
from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.graph.processor import Pump

# The pump may overwrite the oldest frames while they are copied.
_SAFE_S = RING_S - 1


class Stretch(NamedTuple):
    """The same frames of each signal. Only `reference` has an axis for its channels."""

    mic: Samples
    reference: Samples
    clean: Samples
    voice: Samples
    latency_samples: int


class Tap:
    def __init__(self, pump: Pump) -> None:
        self.overruns = 0
        """How often it was read so late that frames were lost."""
        self._pump, self._position = pump, pump.voice.written

    def read(self) -> Stretch | None:
        """What is new, up to the next change of latency."""
        pump, stop = self._pump, self._pump.voice.written
        if stop - self._position > _SAFE_S * pump.voice.sample_rate:
            self._position, self.overruns = stop, self.overruns + 1
        if (start := self._position) == stop:
            return None
        latencies = pump.latency.read(start, stop)[:, 0]
        if latencies[0] != latencies[-1]:
            stop = start + int(np.argmax(latencies != latencies[0]))
        self._position = stop
        mic, clean, voice = (ring.read(start, stop)[:, 0] for ring in (pump.mic, pump.clean, pump.voice))
        return Stretch(mic, pump.reference.read(start, stop), clean, voice, int(latencies[0]))
