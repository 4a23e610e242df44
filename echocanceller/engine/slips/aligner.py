"""Decides when to search for the echo, and what to do with a match: move the read position, or say why not.

The engine follows delays from 0 to `delay.max_ms` by itself, so the search runs only while it does not have
the echo. It runs in rounds of a few queries each. To the engine a move is a jump in the delay, across which
it keeps the echo path.
"""

import math
from collections.abc import Generator
from itertools import cycle, islice
from typing import NamedTuple

from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.slips.engine_status import EngineStatus
from echocanceller.engine.slips.reference_store import HISTORY_S, OFFSET_LOG_S, ReferenceStore
from echocanceller.engine.slips.search import (
    LEVELS_S,
    SAME_DELAY_S,
    SHORTEST_S,
    WAVEFORM_S,
    DelayCandidate,
    EchoSearch,
    Query,
)
from echocanceller.named_log import NamedLog
from echocanceller.rates import COMMON_RATES_HZ

# How often `step` is due while a search runs.
_STEP_S = 0.01
# How often it is due otherwise.
_IDLE_STEP_S = 0.1
# The pause between rounds is this fraction of the time searched in vain, so that headphones cost little.
_PAUSE_FRACTION = 0.1
_SHORTEST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 3.0
# A wrong rate is usually there from the start, so this many first rounds try several each.
_FIRST_ROUNDS = 5
_RATES_AT_FIRST = 3
# The health state notices a slip about this long after it.
_NOTICED_AFTER_S = 0.2
# A player may skip silence that was queued. The engine, still reading that silence, cannot tell that it has
# lost the echo. So the search runs whenever it has read this much silence with sound waiting in the queue.
_SILENT_READ_S = 0.5
# Tones match at many lags and rates, so nothing is searched while they play, or in gaps this long.
_TONE_GAP_S = 4
# Their echo may go on for this long.
_TONE_ECHO_S = 1.0
# A move restores the echo's last delay, but leaves at least this much for drift to use up.
_LEAST_DELAY_S = 0.04
# The delay that a move leaves before any echo has been found.
_FIRST_DELAY_S = 0.1
# The suppressor copes with a reference this long after its echo.
_TOLERATED_LATENESS_S = 0.01
# A later one is reported once it has lasted this long, since a single stall of its thread is no fault.
_LASTING_LATENESS_S = 2
# A reference that comes later than this is not looked for.
_LATEST_REFERENCE_S = 5
# Late matches further apart than this belong to separate stalls.
_SAME_LATENESS_S = 8
# A problem that no match has confirmed for this long is dropped.
_UNCONFIRMED_S = 30


class WrongRate(NamedTuple):
    true_hz: int
    declared_hz: int


class LateReference(NamedTuple):
    lateness_ms: float


class LongDelay(NamedTuple):
    delay_ms: float
    max_ms: float


Misalignment = WrongRate | LateReference | LongDelay
"""What the search has found, and no move can mend."""


class Aligner:
    """`is_paired` says that the reference comes with the microphone, and so has no queue to move in."""

    def __init__(self, store: ReferenceStore, mic: SampleHistory, is_paired: bool, name: str | None) -> None:
        self._log = NamedLog("echocanceller.slips", name)
        self.misalignment: Misalignment | None = None
        self.suspected_lateness: LateReference | None = None
        """A late reference that has not yet lasted long enough to be a problem by itself."""
        self.moves = 0
        self.is_in_step = False
        """Whether the echo was within the engine's delays when it was last looked for."""
        self.next_step = round(_IDLE_STEP_S * store.sample_rate)
        """The clock at which to call `step`."""
        self._store, self._rate, self._is_paired = store, store.sample_rate, is_paired
        self._search = EchoSearch(store, mic)
        self._running: Generator[None, None, DelayCandidate | None] | None = None
        self._queries: list[Query] = []
        self._other_rates_hz = cycle(rate for rate in COMMON_RATES_HZ if rate != store.source_rate)
        self._rounds = 0
        self._tones_s = -math.inf
        """When tones last played."""
        self._next_round_s = 0.0
        # The last time that no search was needed, and those of the last late match and report.
        self._rested_s = self._late_match_s = self._reported_s = 0.0
        self._first_late_arrival_s = 0.0
        self._last_long_delay: int | None = None
        """The delay before the last move from beyond `delay.max_ms`."""

    @property
    def _time_s(self) -> float:
        return self.next_step / self._rate

    def can_rest(self, engine: EngineStatus) -> bool:
        """Whether the engine has the echo, so that a step will read neither signal."""
        store = self._store
        return engine.has_echo and not (
            store.sound_end > store.position and engine.far_silent_s > _SILENT_READ_S
        )

    def step(self, engine: EngineStatus) -> int | None:
        """Returns the echo's delay in samples, if it has just been found within the engine's reach."""
        store, delay = self._store, None
        # Speech at a far too low rate is nearly tones too, but has no echo that the engine could find.
        plays_tones = engine.only_tones and engine.delay is not None and engine.far_silent_s < _TONE_GAP_S
        self._tones_s = self._time_s if plays_tones else self._tones_s
        if self.can_rest(engine):
            self._rest()
            self._note_in_step()
        elif plays_tones or (store.sound_end <= store.position and engine.far_silent_s > HISTORY_S):
            self._rest()
        elif candidate := self._continue_search(engine):
            self._queries.clear()
            delay = self._act_on(candidate, engine)
        # At a wrong rate the echo's source soon leaves the store, so that problem stays unconfirmed.
        is_stale = self._time_s - self._reported_s > _UNCONFIRMED_S
        if is_stale and not isinstance(self.misalignment, WrongRate):
            self.misalignment = None
        if self._time_s - self._late_match_s > _SAME_LATENESS_S:
            self.suspected_lateness = None
        self.next_step += round((_STEP_S if self._running or self._queries else _IDLE_STEP_S) * self._rate)
        return delay

    def rest_until(self, clock: int) -> None:
        """Leave out the steps before that clock, as if the engine had held the echo at each of them."""
        self.next_step, self._rested_s = clock, clock / self._rate - _IDLE_STEP_S

    def _rest(self) -> None:
        self._running, self._queries, self._rested_s, self._next_round_s = None, [], self._time_s, 0.0
        self._search.rest()

    def _continue_search(self, engine: EngineStatus) -> DelayCandidate | None:
        """Do one step of the search. Returns a match, if a query has just ended with one."""
        if not self._running:
            if not self._queries and self._time_s >= self._next_round_s:
                self._queries = self._plan_round()
            if not self._queries:
                return None
            self._running = self._search.find(self._queries.pop(0), engine.delays)
        try:
            return next(self._running)
        except StopIteration as finished:
            self._running, candidate = None, finished.value
            self.is_in_step &= candidate is not None
            return candidate

    def _plan_round(self) -> list[Query]:
        """The queries to try in turn, until one matches."""
        declared_hz, searched_s = self._store.source_rate, self._time_s - self._rested_s
        pause_s = _PAUSE_FRACTION * searched_s
        self._next_round_s = self._time_s + min(max(pause_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        # Microphone from before a slip would match where the echo used to be.
        usable_s = min(searched_s + _NOTICED_AFTER_S, self._time_s)
        if usable_s < WAVEFORM_S:
            return [Query(declared_hz, usable_s)] if usable_s >= SHORTEST_S else []
        self._rounds += 1
        queries = [Query(declared_hz)]
        for rate_hz in islice(self._other_rates_hz, _RATES_AT_FIRST if self._rounds <= _FIRST_ROUNDS else 1):
            # Paired by their count of samples, a reference at a higher rate falls ever further behind.
            behind_s = self._time_s * max(1 - declared_hz / rate_hz, 0) * self._is_paired
            queries.append(Query(rate_hz, age_s=min(behind_s, OFFSET_LOG_S - WAVEFORM_S)))
        if self._rounds % 2 and usable_s >= LEVELS_S:
            queries.insert(1, Query(declared_hz, LEVELS_S, by_levels=True))
        elif self._rounds % 4 == 0:
            queries.append(Query(declared_hz, age_s=min(self._time_s - WAVEFORM_S, _LATEST_REFERENCE_S)))
        since_tones_s = self._time_s - self._tones_s - _TONE_ECHO_S
        return [q for q in queries if q == queries[0] or q.age_s + q.length_s < since_tones_s]

    def _act_on(self, candidate: DelayCandidate, engine: EngineStatus) -> int | None:
        """Returns the echo's delay, if the engine should be told of it."""
        store, query = self._store, candidate.query
        delay = store.position - store.clock - candidate.offset
        if query.rate_hz != store.source_rate:
            self._report(WrongRate(query.rate_hz, store.source_rate))
            return None
        if not candidate.is_expected:
            if (lateness := self._lateness(candidate)) > _TOLERATED_LATENESS_S * self._rate:
                self._note_lateness(lateness, arrival_s=(candidate.clock + lateness) / self._rate)
                return None
            if self._is_paired:
                if delay > engine.longest_delay:
                    self._report_long_delay(delay, engine)
                return None
        if query.age_s:
            return None  # Old microphone does not say where the echo is now.
        if candidate.is_expected:
            self._note_in_step()
            # A match in less sound is a sharp peak, which the engine is about to find more exactly.
            if query.length_s < WAVEFORM_S:
                return None
        else:
            delay = self._move(delay, engine)
        return delay if delay in engine.delays else None

    def _lateness(self, candidate: DelayCandidate) -> int:
        """How many samples after its echo the matched reference was handed over."""
        if self._is_paired:
            return candidate.offset
        first = candidate.clock + candidate.offset
        stop = first + candidate.length
        # The first half of a match can be from before the slip, so the second is used if it has been queued.
        first = (first + stop) // 2 if stop <= self._store.end else first
        return self._store.lateness(first, stop, candidate.offset)

    def _move(self, delay: int, engine: EngineStatus) -> int:
        """Move the read position to bring the echo within the engine's reach. Returns its new delay."""
        store, before, wanted = self._store, self._store.position, engine.fixed_delay
        if wanted is None:
            last = _FIRST_DELAY_S * self._rate if engine.delay is None else engine.delay
            wanted = round(min(max(last, _LEAST_DELAY_S * self._rate), 0.9 * engine.longest_delay))
        store.move_to(before + wanted - delay)
        if moved := store.position - before:
            self.moves += 1
            self._log.info("The reference had slipped: moved by %+.0f ms.", 1000 * moved / self._rate)
            self._note_in_step()
            if delay > engine.longest_delay:
                # The same long delay twice is the player's own, and not a slip. It returns whenever the queue
                # runs empty, and the echo then leaks until the next move.
                last_long, self._last_long_delay = self._last_long_delay, delay
                if last_long is not None and abs(delay - last_long) < SAME_DELAY_S * self._rate:
                    self._report_long_delay(delay, engine)
        return delay + moved

    def _note_in_step(self) -> None:
        self.is_in_step, self.suspected_lateness = True, None
        returns_with_an_empty_queue = isinstance(self.misalignment, LongDelay) and not self._is_paired
        if not returns_with_an_empty_queue:
            self.misalignment = None

    def _note_lateness(self, lateness: int, arrival_s: float) -> None:
        """After one stall the late reference arrives all at once. It is a problem only if it keeps coming."""
        if self.suspected_lateness is None:
            self._first_late_arrival_s = arrival_s
        self._late_match_s = self._time_s
        self.suspected_lateness = LateReference(1000 * lateness / self._rate)
        if arrival_s - self._first_late_arrival_s >= _LASTING_LATENESS_S:
            self._report(self.suspected_lateness)

    def _report_long_delay(self, delay: int, engine: EngineStatus) -> None:
        self._report(LongDelay(1000 * delay / self._rate, engine.longest_delay_ms))

    def _report(self, misalignment: Misalignment) -> None:
        self.misalignment, self._reported_s = misalignment, self._time_s
