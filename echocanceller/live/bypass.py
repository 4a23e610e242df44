"""Switches between the cleaned voice and the raw microphone without a click."""

import numpy as np

from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.ring import Ring, Samples

_FADE_S = 0.02


class Bypass:
    def __init__(self, sample_rate: int) -> None:
        self.share = 0.0
        """How much of the output is raw microphone, from 0 to 1."""
        self._raw = ResamplingReader(Ring(sample_rate, 1, 0.5), sample_rate)
        self._slope = 1 / (_FADE_S * sample_rate)
        self._latency_samples = 0

    def mix(self, mic: Samples, clean: Samples, latency_samples: int, wanted: bool) -> Samples:
        """`clean` lags `mic` by `latency_samples`; so does the raw sound that takes its place."""
        self._raw.ring.write(mic)
        before, self._latency_samples = self._latency_samples, latency_samples
        if not wanted and not self.share:
            return clean
        raw = self._delayed(len(mic), latency_samples)
        if self.share and before != latency_samples:
            raw += (self._delayed(len(mic), before) - raw) * np.linspace(1, 0, len(mic), dtype=np.float32)
        ramp = np.arange(1, len(mic) + 1, dtype=np.float32) * (self._slope if wanted else -self._slope)
        shares = np.clip(self.share + ramp, 0, 1)
        self.share = float(shares[-1])
        return shares * raw + (1 - shares) * clean

    def _delayed(self, frames: int, latency_samples: int) -> Samples:
        self._raw.position = float(self._raw.ring.written - frames - latency_samples)
        return self._raw.read(frames)[:, 0]
