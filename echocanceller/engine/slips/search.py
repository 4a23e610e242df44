"""Looks for the source of the microphone's latest sound in all the stored reference.

A search is a generator that yields after each millisecond or so of work, so that no block of audio waits
long.

A stretch of microphone gets a *strength* at each position in the reference: 0 is what unrelated sound gives,
and 1 is a match. Distorted or very reverberant echo stays under 1, but its best position holds from one
stretch to the next, where that of unrelated sound moves. So two that agree add their strengths.
"""

from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.slips import levels, waveform
from echocanceller.engine.slips.excerpts import RATE, Excerpt, ReferenceExcerpts, read_excerpt
from echocanceller.engine.slips.reference_store import ReferenceStore
from echocanceller.engine.slips.whitening import HOP
from echocanceller.jit.kernel import Floats

# How much microphone is matched by its waveform.
WAVEFORM_S = 2
# How much is matched by its levels.
LEVELS_S = 3
# The least in which a correlation peak can show.
SHORTEST_S = 0.5
# Two coarse measurements of one delay differ by less than this.
SAME_DELAY_S = 0.05
# The score of a correlation peak that has a strength of 1. Unrelated speech and music hardly ever reach it.
_PEAK_SCORE = 6.0
# The same for an echo that is all reverberation.
_DIFFUSE_SCORE = 0.42
# The same for a match by levels.
_LEVEL_SCORE = 0.1
# The peak score that has a strength of 0. For the other two that is a score of 0.
_CHANCE_PEAK_SCORE = 3.0
# At a wrong rate the two signals share less of the band, and chance scores higher.
_OTHER_RATE_STRENGTH = 1.5
# Loops and music repeat, so a match within the engine's delays wins with this much of the best strength.
_EXPECTED_FRACTION = 0.6
# It does not if the best one comes up to this much sooner: it is then only a reflection of that one.
_REFLECTION_S = 0.15
# A weak match waits this long for a second one.
_WEAK_KEPT_S = 8
# How much reference is matched between two yields.
_SECONDS_A_STEP = 4

Result = TypeVar("Result")


class Query(NamedTuple):
    rate_hz: int
    """The sample rate that the reference is supposed to have, which may differ from the declared one."""
    length_s: float = WAVEFORM_S
    age_s: float = 0
    """How long ago the stretch of microphone ends. Only an old one can match reference that came late."""
    by_levels: bool = False


class DelayCandidate(NamedTuple):
    query: Query
    clock: int
    """Where the stretch of microphone begins, on the store's clock."""
    length: int
    offset: int
    """The position of the echo's source in the reference, less the clock at which the echo was heard."""
    is_expected: bool
    """Whether it lies within the delays that the engine covers, so that nothing has slipped."""


class _WeakMatch(NamedTuple):
    strength: float
    offset: int
    mic_end: int
    by_levels: bool


class EchoSearch:
    def __init__(self, store: ReferenceStore, mic: SampleHistory) -> None:
        self._store, self._mic = store, mic
        self._reference = ReferenceExcerpts(store)
        self._weak_matches: deque[_WeakMatch] = deque()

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
        cells = None
        if query.by_levels:
            strengths = np.concatenate((yield from self._scan(seconds, heard, _level_scores))) / _LEVEL_SCORE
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
        if clears != store.clears:
            return None
        spacing = len(positions) / len(strengths)
        index, strength = _choose(strengths, positions, expected, _REFLECTION_S * rate), strengths.max()
        position = positions.start + round(index * spacing)
        if query.rate_hz != store.source_rate:
            strength /= _OTHER_RATE_STRENGTH
        elif strength < 1 and position not in expected:
            weak = _WeakMatch(float(strength), position - clock, clock + length, query.by_levels)
            strength += self._earlier_strength(weak, length)
        if strength < 1:
            return None
        # A sharp peak marks the echo exactly. A diffuse match lies somewhere in its reverberation.
        place = 0.5
        if cells is not None and peaks[index] < min(strengths[index], 1):
            index = waveform.onset_cell(cells, index)
        elif cells is not None:
            place = float(cells.peak_place[index])
        position = positions.start + round((index + place) * spacing)
        return DelayCandidate(query, clock, length, position - clock, position in expected)

    def _earlier_strength(self, match: _WeakMatch, length: int) -> float:
        """Keep a weak match, and return the most that an earlier one at the same offset adds to it.

        A chance likeness shows in every stretch that holds it. So one by the same method counts only by the
        fraction of this match's `length` that is new.
        """
        rate, kept = self._store.sample_rate, self._weak_matches
        while kept and kept[0].mic_end < match.mic_end - _WEAK_KEPT_S * rate:
            kept.popleft()
        added = 0.0
        for earlier in kept:
            if abs(earlier.offset - match.offset) < SAME_DELAY_S * rate:
                new_fraction = min((match.mic_end - earlier.mic_end) / length, 1)
                added = max(
                    added, earlier.strength * (new_fraction if earlier.by_levels == match.by_levels else 1)
                )
        kept.append(match)
        return added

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


def _choose(strengths: Floats, positions: range, expected: range, reflection_samples: float) -> int:
    """The index of the likeliest match. `strengths` are spread evenly over `positions`."""
    best, spacing = int(strengths.argmax()), len(positions) / len(strengths)
    first, stop = (max(int((end - positions.start) / spacing), 0) for end in (expected.start, expected.stop))
    if not len(strengths[first:stop]):
        return best
    near = first + int(strengths[first:stop].argmax())
    # The later an echo's source lies in the reference, the shorter its delay.
    is_reflection = 0 < (best - near) * spacing < reflection_samples
    return near if strengths[near] >= _EXPECTED_FRACTION * strengths[best] and not is_reflection else best
