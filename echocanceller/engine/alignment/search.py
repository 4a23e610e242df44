"""Looks for the source of the microphone's latest sound in all the stored reference.

A search is a generator that yields after each millisecond or so of work, so that no block of audio waits
long.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from echocanceller.engine.alignment.excerpts import RATE, Excerpt, ReferenceExcerpts, read_excerpt
from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.matching import levels, waveform
from echocanceller.engine.matching.whitening import HOP
from echocanceller.engine.reference.sample_history import SampleHistory
from echocanceller.engine.reference.store import ReferenceStore

# How much microphone each kind of match uses. A peak can show in less.
WAVEFORM_S, LEVELS_S, SHORTEST_S = 2, 3, 0.5
# The scores that count as a match lie above any that unrelated speech and music reached. A match's strength
# is 1 at that score, and 0 at chance, which is 3 for a peak and 0 for the others.
_PEAK_SCORE, _DIFFUSE_SCORE, _LEVEL_SCORE = 6.0, 0.42, 0.1
_CHANCE_PEAK_SCORE = 3.0
# At a wrong rate the two signals share less of the band, and chance scores higher.
_OTHER_RATE_STRENGTH = 1.5
# A match where the echo should be wins with this share of the best strength, since loops and music repeat.
_EXPECTED_SHARE = 0.6
_SECONDS_A_STEP = 4

Result = TypeVar("Result")


class Query(NamedTuple):
    rate_hz: int
    """The reference's true sample rate, on trial."""
    length_s: float = WAVEFORM_S
    age_s: float = 0
    """How long ago the stretch of microphone ends. Only an old one can match reference that came late."""
    by_levels: bool = False


class DelayCandidate(NamedTuple):
    query: Query
    clock: int
    """Where the stretch of microphone begins."""
    length: int
    offset: int
    """The position of the echo's source in the reference, less the clock at which the echo was heard."""
    is_expected: bool
    """Whether the engine could have found it there by itself."""


class EchoSearch:
    def __init__(self, store: ReferenceStore, mic: SampleHistory) -> None:
        self._store, self._mic = store, mic
        self._reference = ReferenceExcerpts(store)

    def rest(self) -> None:
        """Free the memory that searching takes."""
        self._reference.clear()

    def find(self, query: Query, delays: range) -> Generator[None, None, DelayCandidate | None]:
        """`delays` is what the engine covers, in samples."""
        store, rate, clears = self._store, self._store.sample_rate, self._store.clears
        # Played at this rate, the microphone would keep pace with the reference as it was declared.
        pace_hz = rate * store.source_rate / query.rate_hz
        excerpt_length = int(query.length_s * min(rate / pace_hz, 1) * RATE) // HOP * HOP
        length = round(excerpt_length * pace_hz / RATE)
        clock = self._mic.end - round(query.age_s * rate) - length
        least, greatest = store.offsets_since(clock)
        heard = yield from read_excerpt(self._mic, clock, excerpt_length, pace_hz)
        if heard.is_silent:
            return None
        self._reference.refresh()
        seconds = range(store.start // rate - LEVELS_S, store.end // rate + 1)
        positions = range(seconds.start * rate, seconds.stop * rate)
        expected = range(clock + least - delays.stop, clock + greatest - delays.start)
        least_strength = 1 if query.rate_hz == store.source_rate else _OTHER_RATE_STRENGTH
        place = 0.5
        if query.by_levels:
            strengths = np.concatenate((yield from self._scan(seconds, heard, _level_scores))) / _LEVEL_SCORE
            index = _choose(strengths, least_strength, positions, expected)
        else:
            parts = yield from self._scan(seconds, heard, _cell_powers)
            cells = waveform.CellPowers(*map(np.concatenate, zip(*parts, strict=True)))
            yield
            peaks = waveform.peak_scores(cells, heard.waveform) - _CHANCE_PEAK_SCORE
            strengths = peaks = peaks / (_PEAK_SCORE - _CHANCE_PEAK_SCORE)
            if query.length_s == WAVEFORM_S:
                # A peak that counts gives the exact delay, so the diffuse score never outbids one.
                diffuse = waveform.diffuse_scores(cells, heard.waveform) / _DIFFUSE_SCORE
                strengths = np.where(peaks >= 1, peaks + diffuse.clip(min=0), np.maximum(peaks, diffuse))
            index = _choose(strengths, least_strength, positions, expected)
            if index is not None and peaks[index] < min(strengths[index], 1):
                index = waveform.onset_cell(cells, index)
            elif index is not None:
                place = float(cells.peak_place[index])
        if index is None or clears != store.clears:
            return None
        position = positions.start + round((index + place) * len(positions) / len(strengths))
        return DelayCandidate(query, clock, length, position - clock, position in expected)

    def _scan(
        self, seconds: range, heard: Excerpt, match: Callable[[Excerpt, list[Excerpt], int], Result]
    ) -> Generator[None, None, list[Result]]:
        """Match `heard` where it would begin in each of `seconds`, a few of them at a time."""
        results = []
        for first in seconds[::_SECONDS_A_STEP]:
            count = min(_SECONDS_A_STEP, seconds.stop - first)
            played = yield from self._reference.read(range(first, first + count + LEVELS_S))
            yield
            results.append(match(heard, played, count))
        return results


def _cell_powers(heard: Excerpt, played: list[Excerpt], seconds: int) -> waveform.CellPowers:
    played = played[: seconds + WAVEFORM_S]
    if all(second.is_silent for second in played):
        return waveform.CellPowers(*np.zeros((4, seconds * RATE // waveform.CELL), np.float32))
    samples = np.concatenate([second.waveform for second in played])
    return waveform.cell_powers(heard.waveform, samples[: seconds * RATE + len(heard.waveform)])


def _level_scores(heard: Excerpt, played: list[Excerpt], seconds: int) -> Floats:
    changes = np.concatenate([second.level_changes for second in played])
    return levels.level_scores(
        heard.level_changes, changes[: seconds * RATE // HOP + len(heard.level_changes)]
    )


def _choose(strengths: Floats, least_strength: float, positions: range, expected: range) -> int | None:
    """The index of the likeliest match, if any. `strengths` are spread evenly over `positions`."""
    best_strength = strengths.max()
    if best_strength < least_strength:
        return None
    first, stop = (
        max((end - positions.start) * len(strengths) // len(positions), 0)
        for end in (expected.start, expected.stop)
    )
    if strengths[first:stop].max(initial=0) >= _EXPECTED_SHARE * best_strength:
        return first + int(strengths[first:stop].argmax())
    return int(strengths.argmax())
