"""Takes the microphone's own talker out of a reference that is a second microphone in the same room.

Left in, that voice would count as echo and be removed. So a canceller first runs the other way, with the
reference in the microphone's place. It is played the microphone only while the microphone's talker speaks,
and so learns only that direction. Where that talker speaks alone, what is left of the reference is muted.
"""

from dataclasses import replace

import numpy as np

from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.slips.whitening import HOP
from echocanceller.offline.search.crosstalk import Crosstalk
from echocanceller.offline.search.recording import RATE
from echocanceller.offline.steps import problems_unlogged
from echocanceller.offline.tracks.stream import Reading, TrackStream

_HOPS_PER_S = RATE / HOP
# The own talker's time is widened by this each way, since levels miss the soft edges of syllables.
_OWN_MARGIN_HOPS = 1
# The other talker's is widened more, so that none of the sound whose echo must go is muted.
_OTHER_MARGIN_HOPS = 6
# The microphone is read this much earlier than its bleed in the reference needs.
_SPARE_LEAD_S = 0.05


class ReferenceWithoutOwnVoice(TrackStream):
    """`delay_s` is the longest time from this reference to its talker's bleed in the microphone."""

    def __init__(
        self, reference: Reading, mic: Reading, crosstalk: Crosstalk, delay_s: float, sample_rate: int
    ) -> None:
        super().__init__(reference, sample_rate)
        self._delay_s, self._lead_s, self._sample_rate = delay_s, delay_s + _SPARE_LEAD_S, sample_rate
        self._mic = TrackStream(replace(mic, shift_s=-self._lead_s), sample_rate)
        self._own_voice = _widened(crosstalk.own_voice, _OWN_MARGIN_HOPS)
        self._other_voice = _widened(crosstalk.other_voice, _OTHER_MARGIN_HOPS)
        self._cancellers = [EchoCanceller(sample_rate) for _ in range(reference.channels)]
        self._frames_read, self._latency = 0, self._cancellers[0].latency_samples
        self.take_padded(self._latency)

    def take_padded(self, frames: int) -> np.ndarray:
        times_s = (self._frames_read + np.arange(frames)) / self._sample_rate
        self._frames_read += frames
        mixed = super().take_padded(frames)
        voice = self._mic.take_padded(frames) * _gate(self._own_voice, times_s + self._lead_s)
        gate = _gate(self._other_voice, times_s - self._latency / self._sample_rate + self._delay_s)
        with problems_unlogged():
            channels = zip(self._cancellers, mixed.reshape(frames, -1).T, strict=True)
            cleaned = [gate * canceller.process(channel, voice) for canceller, channel in channels]
        return np.stack(cleaned, axis=1).reshape(mixed.shape)

    def __exit__(self, *_: object) -> None:
        self._mic.reader.close()
        super().__exit__()


def _widened(flags: np.ndarray, margin: int) -> np.ndarray:
    return np.convolve(flags, np.ones(2 * margin + 1, bool), "same")


def _gate(flags: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """A gain for each of these times in the microphone, which fades from one hop's flag to the next."""
    positions = times_s * _HOPS_PER_S
    hops = np.arange(int(positions[0]), int(positions[-1]) + 2)
    return np.interp(positions, hops, flags.take(hops, mode="clip")).astype(np.float32)
