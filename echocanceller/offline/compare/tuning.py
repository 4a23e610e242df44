"""Searches a filter's settings on some of the sound, and checks what it finds on the rest.

The search is a coordinate descent: it steps one setting at a time up or down a ladder of values, until the
score falls. Among many tries some win by chance, so only the check decides.
"""

import math
import random
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from echocanceller.config.cautions import cautions, why_ignored
from echocanceller.config.schema import changed, values_of
from echocanceller.config.settings import Config, with_auto_tail
from echocanceller.errors import InputError, RunError
from echocanceller.jit.parallel import core_count
from echocanceller.offline.batch import Tick
from echocanceller.offline.compare.ranking import Comparison, RankedConfig
from echocanceller.offline.compare.score import lead
from echocanceller.offline.compare.trial import Survey, on_equal_terms
from echocanceller.offline.pairs import Pair

START, TUNED = "start", "tuned"

# The values to try, in rising order. The suppressor is left alone: it can buy ERLE with silence.
LADDERS: dict[str, tuple[Any, ...]] = {
    "filter.nlms.step": (0.05, 0.1, 0.2, 0.4, 0.7, 1.0),
    "filter.affine_projection.step": (0.03, 0.06, 0.12, 0.25, 0.5, 1.0),
    "filter.subband.tracking": (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2),
    "filter.tail_ms": (32.0, 64.0, 128.0, 192.0, 256.0, 384.0, 512.0),
    "filter.auto_tail": (False, True),
    "double_talk.step_threshold_db": (-9.0, -6.0, -3.0, 0.0, 3.0, 6.0),
    "double_talk.geigel_threshold": (0.12, 0.25, 0.5, 1.0, 2.0, 4.0),
    "double_talk.correlation_threshold": (0.6, 0.8, 0.9, 0.95, 0.98, 0.99),
    "filter.nlms.pre_emphasis": (0.0, 0.6, 0.9, 0.97),
    "filter.affine_projection.order": (2, 4, 8, 16, 32),
    "filter.affine_projection.regularization": (0.002, 0.01, 0.05, 0.25, 1.0),
    # Empty is the Kalman limit of a large γ.
    "filter.subband.gamma": (10.0, 30.0, None),
    # Empty is 200 to 400, by the tail.
    "filter.fast_hinf.gamma": (100.0, 150.0, None, 500.0, 1000.0),
}
# However much more echo they remove, settings may cost no more of the voice than this.
_MAX_VOICE_LOSS_DB = 0.5
# Recordings are read for this fraction of the time limit. That leaves time for about twenty tries on them.
_READING_FRACTION = 0.04
# At least this fraction of the time limit is left for the check.
_CHECK_FRACTION = 0.25
# Of a long recording, this many seconds of the far end alone are read for each second of the time limit.
_SOUND_PER_TIME_RATIO = 0.5
# The least sound that is read of one, in seconds of the far end alone.
_MIN_SOUND_S = 10.0
# A step in the search must gain this fraction of the margin that the check will ask for.
_STEP_MARGIN_FRACTION = 0.33
# The check takes at least this many runs, so that the spread of its scores can be judged.
_MIN_CHECK_RUNS = 6
# Each run of the check starts the known voice this much later in its speech than the run before.
_SPEECH_SHIFT_S = 3.7


@dataclass(frozen=True)
class Tuning:
    start: Config
    found: Config
    """The best on the sound that was searched."""
    searched: list[Survey]
    tries: int
    ran_out_of_time: bool
    check: Comparison
    """Of START and TUNED on the other sound. Its ranking is empty if the search found nothing."""

    @property
    def beats_start(self) -> bool:
        entries = {entry.name: entry for entry in self.check.ranking}
        if not entries:
            return False
        return entries[TUNED].lead_over(entries[START]).is_clear and _keeps_voice(
            entries[TUNED], entries[START]
        )

    @property
    def best(self) -> Config:
        return self.found if self.beats_start else self.start


class _TimeLimit:
    def __init__(self, limit_s: float, tick: Tick) -> None:
        self._started_s, self._limit_s, self._tick = time.monotonic(), limit_s, tick

    @property
    def used(self) -> float:
        """As a fraction of the limit."""
        return (time.monotonic() - self._started_s) / self._limit_s

    def tick(self, _: float) -> None:
        self._tick(self.used)


def tune(
    pairs: Sequence[Pair],
    start: Config,
    fixed_keys: Collection[str],
    offset_s: float | None,
    limit_s: float,
    tick: Tick,
) -> Tuning:
    limit, check = _TimeLimit(limit_s, tick), Comparison()
    # In a mixed order, so that a folder too large for the limit is still sampled throughout.
    unread = _in_batches(random.Random(0).sample(pairs, len(pairs)))
    sound_s = max(_SOUND_PER_TIME_RATIO * limit_s, _MIN_SOUND_S)
    batches = (check.survey_pairs(batch, start, offset_s, limit.tick, sound_s) for batch in unread)
    surveys: list[Survey] = []
    for batch in batches:
        surveys += batch
        if len(surveys) >= 2 and limit.used > _READING_FRACTION:
            break
    searched, held_out = _split(surveys)
    if not searched:
        return Tuning(start, start, [], 0, False, check)

    check_runs = _check_runs(held_out)
    search = _CoordinateSearch(searched, start, limit, _effort(2 * check_runs) / _effort(searched))
    fixed = with_auto_tail(dict.fromkeys(fixed_keys), "filter.")
    search.run([key for key in LADDERS if key not in fixed])
    if search.best.config != start:
        configs = {START: start, TUNED: search.best.config}
        check.add_trials(check_runs, configs, limit.tick)
        # Time that is left goes to recordings that have not been read yet.
        batch_fraction = search.try_fraction
        while (used := limit.used) + batch_fraction < 1 and (more := next(batches, None)) is not None:
            check.add_trials(more, configs, limit.tick)
            batch_fraction = max(batch_fraction, limit.used - used)
    return Tuning(start, search.best.config, searched, search.tries, search.ran_out_of_time, check)


def _in_batches(pairs: list[Pair]) -> Iterator[list[Pair]]:
    size = core_count()
    return (pairs[first : first + size] for first in range(0, len(pairs), size))


def _split(surveys: list[Survey]) -> tuple[list[Survey], list[Survey]]:
    """The sound to search on, and the sound to check on: every third recording, or half of the only one."""
    if len(surveys) != 1:
        return [each for index, each in enumerate(surveys) if index % 3 != 1], surveys[1::3]
    (whole,) = surveys
    middle = int(np.searchsorted(np.cumsum(whole.far_alone), whole.far_alone.sum() / 2))
    first, second = whole.part(0, middle), whole.part(middle)
    if not (first.can_be_scored and second.part(_MIN_CHECK_RUNS).can_be_scored):
        raise InputError(f"{whole.name}: too short to tune on and to check on. Record half a minute")
    return [first], [second]


def _check_runs(held_out: list[Survey]) -> list[Survey]:
    """Few recordings are each run several times, starting a step later and with other words of the voice."""
    repeats = math.ceil(_MIN_CHECK_RUNS / len(held_out))
    runs = [
        replace(each.part(repeat), speech_from_s=(repeat + 2) * _SPEECH_SHIFT_S)
        for each in held_out
        for repeat in range(repeats)
    ]
    return [run for run in runs if run.can_be_scored]


def _effort(runs: list[Survey]) -> float:
    """The seconds of sound that the busiest core has to cancel."""
    return max(sum(run.duration_s for run in runs) / core_count(), *(run.duration_s for run in runs))


def _keeps_voice(entry: RankedConfig, start: RankedConfig) -> bool:
    return entry.mean("voice_db") >= start.mean("voice_db") - _MAX_VOICE_LOSS_DB


class _CoordinateSearch:
    def __init__(self, surveys: list[Survey], start: Config, limit: _TimeLimit, check_tries: float) -> None:
        """Time is left for the check, which takes as long as `check_tries` tries."""
        self._surveys, self._limit, self._check_tries = surveys, limit, check_tries
        self._tried: set[Config] = set()
        self.try_fraction = 0.0
        """Of the time limit, that the last try took."""
        self.ran_out_of_time = False
        self.best = self._start = self._try(start)

    @property
    def tries(self) -> int:
        return len(self._tried) - 1

    def run(self, keys: list[str]) -> None:
        """Goes round the settings until a whole round changes none."""
        before = None
        while self.best is not before:
            before = self.best
            for key in keys:
                if not why_ignored(key, self.best.config):
                    self._climb(key)

    def _climb(self, key: str) -> None:
        before = self.best
        for direction in _directions(LADDERS[key], values_of(before.config)[key]):
            for value in direction:
                # A tail that fits the room goes on doing so from its new length.
                changes = {"filter.auto_tail": before.config.filter.auto_tail, key: value}
                if not self._step_to(changed(before.config, changes)):
                    break
            if self.best is not before:
                return

    def _step_to(self, config: Config) -> bool:
        """Keeps `config` if it is the best so far. Returns whether to go on, as one does across a plateau."""
        if config in self._tried or cautions(config):
            return False
        reserve = max(_CHECK_FRACTION, self._check_tries * self.try_fraction)
        if self._limit.used + self.try_fraction + reserve > 1:
            self.ran_out_of_time = True
            return False
        entry = self._try(config)
        pairs = [on_equal_terms(trials) for trials in zip(entry.trials, self.best.trials, strict=True)]
        gain = lead([new.score for new, _ in pairs], [old.score for _, old in pairs])
        least_gain = _STEP_MARGIN_FRACTION * gain.margin
        if gain.points > least_gain and _keeps_voice(entry, self._start):
            self.best = entry
        return gain.points > -least_gain

    def _try(self, config: Config) -> RankedConfig:
        used, comparison = self._limit.used, Comparison()
        comparison.add_trials(self._surveys, {TUNED: config}, self._limit.tick)
        if comparison.failures:
            raise RunError(comparison.failures[0].message)
        self._tried.add(config)
        self.try_fraction = self._limit.used - used
        return comparison.ranking[0]


def _directions(ladder: tuple[Any, ...], value: Any) -> list[tuple[Any, ...]]:
    """The values below `value` and those above it, each nearest first."""
    if value in ladder:
        index = ladder.index(value)
        return [ladder[:index][::-1], ladder[index + 1 :]]
    index = next((i for i, rung in enumerate(ladder) if rung is not None and rung > value), len(ladder))
    return [ladder[:index][::-1], ladder[index:]]
