"""Moves the queue's read position back to the echo after a slip, or says why that cannot be done.

The engine follows delays from 0 to `delay.max_ms` by itself. Only while it has no hold on the echo does the
search run, a step for each 10 ms of microphone. To the engine a move is a jump in the delay, across which it
keeps the echo path.
"""

import logging
from collections.abc import Generator

from echocanceller.engine.metering import problem as problems
from echocanceller.engine.metering.problem import Problem, ProblemCause
from echocanceller.engine.slips.lock import Lock
from echocanceller.engine.slips.reference_queue import HISTORY_S, ReferenceQueue
from echocanceller.engine.slips.search import Hypothesis, Method, Search, Sighting

logger = logging.getLogger("echocanceller.slips")

_STEP_S, _IDLE_STEP_S = 0.01, 0.1
# After this long without a result, as on headphones, the search slows down; and again after the second.
_EAGER_S, _ATTENTIVE_S = 12, 30
_PAUSE_S = 0.5
# The engine's averages take over a second to let go of an echo. A filter that adds to the microphone shows
# a slip at once, and no near voice can make it do so. The doubt lasts this long, or until it cancels again.
_WORSE_SHARE, _CANCELLING_SHARE, _DOUBT_S, _CANCELLING_S = 1.3, 0.25, 2, 0.15
_SLOW_METHODS_PERIOD_S = 0.7
# The engine is given this long to find a sharp echo by itself, since it then keeps the echo path.
_OWN_SEARCH_S = 2
# The delay that a move leaves, if the reference has come early enough.
_LEAST_DELAY_S, _FIRST_DELAY_S = 0.04, 0.1
# The suppressor copes with this much lateness. More is reported once it has lasted, since a hold-up passes.
_TOLERATED_LATENESS_S, _LASTING_S, _LATE_AGAIN_S = 0.01, 2, 8
_UNCONFIRMED_S, _SAME_DELAY_S = 30, 0.05


class SlipRecovery:
    """For one way of handing the reference over. Paired with the microphone, it cannot be moved."""

    def __init__(self, queue: ReferenceQueue, declared_rate_hz: int, is_paired: bool) -> None:
        self.queue, self.search = queue, Search(queue, declared_rate_hz, is_paired)
        self.is_paired, self._rate = is_paired, queue.sample_rate
        self.problem: Problem | None = None
        self.moves = 0
        self.is_in_step = False
        self.sighted_delay: int | None = None
        """Of an echo that the last step saw within the engine's reach, but that the engine does not hold."""
        self._next_step = round(_IDLE_STEP_S * self._rate)
        self._work: Generator[None, None, None] | None = None
        self._lock = Lock()
        self._searched_s = self._stalled_s = self._problem_s = self._doubt_s = 0.0
        self._late_since_s: float | None = None
        self._late_seen_s = 0.0
        self._last_long_delay: int | None = None

    @property
    def samples_to_step(self) -> int:
        return self._next_step - self.queue.clock

    @property
    def _now_s(self) -> float:
        return self.queue.clock / self._rate

    def step(self, lock: Lock) -> None:
        """Call when `samples_to_step` has come down to 0."""
        self._lock, self.sighted_delay = lock, None
        sound_waits = self.queue.sound_end > self.queue.position and not self.is_paired
        # While the engine reads silence it cannot tell that the player is ahead, and playing what waits.
        is_stalled = lock.far_silent_s > 0 and sound_waits
        self._stalled_s = self._stalled_s + self._step_s() if is_stalled else 0.0
        if lock.recent_error_share > _WORSE_SHARE and not self.is_paired:
            self._doubt_s = _DOUBT_S
        else:
            cancels = lock.recent_error_share < _CANCELLING_SHARE
            self._doubt_s -= self._step_s() * (_DOUBT_S / _CANCELLING_S if cancels else 1)
        if lock.holds_echo and self._doubt_s <= 0 and self._stalled_s < _PAUSE_S:
            self._stop()
            self._all_is_well()
        elif sound_waits or lock.far_silent_s < HISTORY_S:
            self._work = self._work or self._keep_searching()
            self._searched_s += _STEP_S
            next(self._work)
        else:
            self._stop()
        # A wrong rate soon takes the echo's source out of reach, and so cannot be confirmed again.
        is_stale = self._now_s - self._problem_s > _UNCONFIRMED_S
        if self.problem and self.problem.cause != ProblemCause.WRONG_RATE and is_stale:
            self.problem = None
        self._next_step += round(self._step_s() * self._rate)

    def _step_s(self) -> float:
        return _STEP_S if self._work else _IDLE_STEP_S

    def _stop(self) -> None:
        if self._work:
            self._work, self._searched_s = None, 0.0
            self.search.rest()

    def _all_is_well(self) -> None:
        self.is_in_step, self._late_since_s = True, None
        # A delay that each answer starts with again is mended each time, but too late.
        recurs = self.problem and self.problem.cause == ProblemCause.DELAY_TOO_LONG and not self.is_paired
        if not recurs:
            self.problem = None

    def _report(self, problem: Problem) -> None:
        self.problem, self._problem_s = problem, self._now_s

    def _keep_searching(self) -> Generator[None, None, None]:
        started_s = slow_methods_s = self._now_s
        while True:
            round_s, self.is_in_step = self._now_s, False
            is_explained = yield from self._test(Hypothesis(self.search.declared_rate_hz))
            if self._searched_s < _EAGER_S:
                unusual, period_s = 2 * (round_s - started_s > 1.5), 0.25
            elif self._searched_s < _ATTENTIVE_S:
                unusual, period_s = 1, 1
            else:
                unusual, period_s = (1, 5) if self.is_paired else (int(round_s) % 4 == 0, 1.2)
            if not is_explained and round_s - slow_methods_s > max(_SLOW_METHODS_PERIOD_S, 4 * period_s - 1):
                slow_methods_s = round_s
                for method in (Method.REVERBERATION, Method.ENVELOPE):
                    hypothesis = Hypothesis(self.search.declared_rate_hz, method=method)
                    is_explained = is_explained or (yield from self._test(hypothesis))
            for hypothesis in self.search.unusual_hypotheses(0 if is_explained else unusual):
                yield from self._test(hypothesis)
            while self._now_s - round_s < period_s:
                yield

    def _test(self, hypothesis: Hypothesis) -> Generator[None, None, bool]:
        """Returns whether the echo was found."""
        clears = self.queue.clears
        sighting = yield from self.search.look(hypothesis, self._lock.delays)
        if clears != self.queue.clears or not self.search.is_believed(sighting):
            return False
        if hypothesis.rate_hz != self.search.declared_rate_hz:
            self._report(problems.wrong_rate(hypothesis.rate_hz, self.search.declared_rate_hz))
        elif not sighting.is_expected:
            self._mend(sighting)
        elif not hypothesis.age_s:
            self._all_is_well()
            least, greatest = self.queue.offsets_since(sighting.clock + sighting.length // 2)
            if least == greatest:
                self._tell_the_engine(sighting)
        return True

    def _tell_the_engine(self, sighting: Sighting) -> None:
        """Its own searches miss an echo that is all reverberation, and would then take it for a voice."""
        method, delay = sighting.hypothesis.method, self.queue.position - self.queue.clock - sighting.offset
        is_overdue = method == Method.WAVEFORM and self._searched_s > _OWN_SEARCH_S
        if (method == Method.REVERBERATION or is_overdue) and delay in self._lock.delays:
            self.sighted_delay = delay

    def _mend(self, sighting: Sighting) -> None:
        queue, source = self.queue, sighting.clock + sighting.offset
        lateness = sighting.offset
        if not self.is_paired:
            lateness = queue.lateness(source, source + sighting.length, sighting.offset)
        if lateness > _TOLERATED_LATENESS_S * self._rate:
            self._note_lateness(lateness, (sighting.clock + lateness) / self._rate)
            return
        delay = queue.position - queue.clock - sighting.offset
        if self.is_paired:
            if delay > self._lock.longest_delay:
                self._report(problems.delay_too_long(1000 * delay / self._rate, self._lock.longest_delay_ms))
        elif not sighting.hypothesis.age_s:
            self._move(sighting.offset, delay)
            self._tell_the_engine(sighting)

    def _note_lateness(self, lateness: int, arrived_s: float) -> None:
        """All that one hold-up kept back arrives at once, however long it was, and so does not last."""
        if self._late_since_s is None or self._now_s - self._late_seen_s > _LATE_AGAIN_S:
            self._late_since_s = arrived_s
        self._late_seen_s = self._now_s
        if arrived_s - self._late_since_s >= _LASTING_S:
            self._report(problems.reference_late(1000 * lateness / self._rate))

    def _move(self, offset: int, delay: int) -> None:
        queue, lock = self.queue, self._lock
        wanted = lock.fixed_delay
        if wanted is None:
            known = _FIRST_DELAY_S * self._rate if lock.delay is None else lock.delay
            wanted = round(min(max(known, _LEAST_DELAY_S * self._rate), 0.9 * lock.longest_delay))
        before = queue.position
        queue.move_to(queue.clock + offset + wanted)
        if queue.position == before:
            return
        self.moves += 1
        self._searched_s = 0.0
        logger.info(
            "The reference had slipped: moved by %+.0f ms.", 1000 * (queue.position - before) / self._rate
        )
        self._all_is_well()
        if delay > lock.longest_delay:
            last, self._last_long_delay = self._last_long_delay, delay
            if last is not None and abs(delay - last) < _SAME_DELAY_S * self._rate:
                self._report(problems.delay_too_long(1000 * delay / self._rate, lock.longest_delay_ms))
