"""Gathers a diffuse echo into one peak, by filtering the microphone with the echo path reversed in time.

Far from the loudspeaker no single arrival stands out, and the tracker would have no peak to follow.
"""

import numpy as np

from echocanceller.engine.dsp.correlation import correlate
from echocanceller.offline.search.lags import correlation_at
from echocanceller.offline.search.overall import sounding_blocks
from echocanceller.offline.search.recording import BLOCK, RATE, Signal
from echocanceller.offline.search.tracking import WINDOW, Run

# The echo path is used from this long before the lag at which it was found: 40 ms.
_BEFORE = 40 * RATE // 1000
# It is used until this long after that lag, which takes in the early reflections.
_AFTER = 120 * RATE // 1000


class MatchedMicrophone:
    """The path is estimated in the block where the echo at `lag` is clearest."""

    def __init__(self, mic: Signal, reference: Signal, lag: int) -> None:
        def clarity(block: tuple[int, np.ndarray]) -> float:
            start, heard = block
            energy = correlation_at(heard, start, reference, lag - 8 * _BEFORE, lag + _BEFORE) ** 2
            return float(energy[8 * _BEFORE :].mean() / (energy[: 6 * _BEFORE].mean() + 1e-5 * heard @ heard))

        self._mic = mic
        self._trained_at, heard = max(sounding_blocks(mic), key=clarity)
        path = correlation_at(heard, self._trained_at, reference, lag - _BEFORE, lag + _AFTER)
        self._path = path / (np.linalg.norm(path) + 1e-9)

    def __len__(self) -> int:
        return len(self._mic)

    def read(self, start: int, count: int) -> np.ndarray:
        return correlate(self._path, self._mic.read(start - _BEFORE, count + len(self._path) - 1))

    def independent_support(self, chain: list[Run]) -> float:
        """Without the block that the path came from, which matches even when there is no echo."""
        trained = range(self._trained_at - WINDOW, self._trained_at + BLOCK + _AFTER)
        return Run([anchor for run in chain for anchor in run.anchors if anchor.start not in trained]).support
