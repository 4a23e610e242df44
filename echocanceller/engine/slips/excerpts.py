"""Stretches of the microphone and of the stored reference, in the form that `matching` compares."""

from collections.abc import Generator
from functools import cached_property

import numpy as np
import soxr

from echocanceller.engine.dsp.delay_line import LARGEST_SAMPLE
from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.slips import levels, whitening
from echocanceller.engine.slips.reference_store import ReferenceStore
from echocanceller.jit.kernel import Floats

RATE = 8192
"""A second is a whole number of frames at this rate, and a fast length for the FFT."""
# About half a millisecond of work.
_SAMPLES_A_STEP = 32000


class Excerpt:
    """Mono at `RATE`."""

    def __init__(self, samples: Floats) -> None:
        self.is_silent = not samples.any()
        self._spectra = whitening.spectrogram(samples)

    @cached_property
    def waveform(self) -> Floats:
        return whitening.whitened(self._spectra)

    @cached_property
    def level_changes(self) -> Floats:
        return levels.level_changes(self._spectra)


SILENT_SECOND = Excerpt(np.zeros(RATE, np.float32))


def read_excerpt(
    source: SampleHistory | ReferenceStore, start: int, length: int, sample_rate: float
) -> Generator[None, None, Excerpt]:
    """`length` counts samples at `RATE`. It yields between the pieces of a long read."""
    resampler = soxr.ResampleStream(sample_rate, RATE, 1, quality="LQ")
    pieces: list[Floats] = []
    count = round(length * sample_rate / RATE)
    for first in range(0, count, _SAMPLES_A_STEP):
        if pieces:
            yield
        samples = source.read(start + first, min(_SAMPLES_A_STEP, count - first))
        samples[~(np.abs(samples) <= LARGEST_SAMPLE)] = 0
        if source.channels == 2:
            # The weights are unequal, so that channels in opposite phase do not cancel.
            samples = samples[::2] + samples[1::2] * np.float32(0.5)
        pieces.append(resampler.resample_chunk(samples, last=first + _SAMPLES_A_STEP >= count))
    return Excerpt(np.concatenate([*pieces, np.zeros(whitening.HOP, np.float32)])[:length])


class ReferenceExcerpts:
    """An excerpt for each second of the stored reference, made when it is first needed."""

    def __init__(self, store: ReferenceStore) -> None:
        self._store, self._clears = store, store.clears
        self._excerpts: dict[int, Excerpt] = {}
        self._complete_s = 0
        """The seconds before this one were whole at the last refresh."""

    def clear(self) -> None:
        self._excerpts.clear()

    def refresh(self) -> None:
        """Call before each search, to drop the seconds that were since forgotten, cleared or added to."""
        store, rate = self._store, self._store.sample_rate
        valid = range(store.start // rate, self._complete_s if self._clears == store.clears else 0)
        self._excerpts = {second: excerpt for second, excerpt in self._excerpts.items() if second in valid}
        self._clears, self._complete_s = store.clears, store.end // rate

    def read(self, seconds: range) -> Generator[None, None, list[Excerpt]]:
        """It yields after each one that it had to make."""
        store, rate = self._store, self._store.sample_rate
        for second in seconds:
            if second not in self._excerpts and store.start // rate <= second <= store.end // rate:
                self._excerpts[second] = yield from read_excerpt(store, second * rate, RATE, rate)
                yield
        return [self._excerpts.get(second, SILENT_SECOND) for second in seconds]
