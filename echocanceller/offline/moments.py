"""Picks the few moments of a run that are most worth listening to."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from echocanceller.engine.dsp.decibels import power_db
from echocanceller.engine.health.states import Health
from echocanceller.engine.stats import TalkState
from echocanceller.offline.steps import STEP_S, Step

# How many to keep of each kind. A leak is echo in the output. A doubt is double talk that may be harmed.
_KEPT_BY_KIND = {"leak": 3, "doubt": 2}
# Under speech at a usual level, anything fainter is not noticed.
_AUDIBLE_DBFS = -55
# The output is mostly echo if the estimated residual echo is within this of its level.
_MOSTLY_ECHO_DB = 6
# A moment is judged by one second.
_JUDGED_STEPS = round(1 / STEP_S)
# It is played with this much before and after it.
_MARGIN_STEPS = round(1.5 / STEP_S)


@dataclass(frozen=True)
class Moment:
    kind: str
    from_s: float
    to_s: float
    level_dbfs: float
    """Of the echo that is left, or for a doubt of the quieter of what was kept and what was removed."""
    sound: dict[str, list[np.ndarray]]
    """The microphone and the output in int16 blocks, if they are kept."""

    def as_summary(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "sound"}


class MomentFinder:
    def __init__(self, keep_sound: bool) -> None:
        self._keep_sound = keep_sound
        self._steps: deque[tuple[Step, dict[str, float]]] = deque(maxlen=_JUDGED_STEPS + 2 * _MARGIN_STEPS)
        self._best: dict[str, list[Moment]] = {kind: [] for kind in _KEPT_BY_KIND}
        self._count = 0

    def add(self, step: Step) -> None:
        self._steps.append((step, _powers(step)))
        self._count += 1
        if self._count % (_JUDGED_STEPS // 2) == 0:
            self._judge(len(self._steps) - _MARGIN_STEPS)

    @property
    def found(self) -> list[Moment]:
        """In the order of time. Read it when the run has ended."""
        for after in (_JUDGED_STEPS, 0):
            self._judge(len(self._steps) - after)
        return sorted((each for best in self._best.values() for each in best), key=lambda each: each.from_s)

    def _judge(self, end: int) -> None:
        """Weighs the second that ends before this index of the held steps."""
        held = list(self._steps)
        judged = held[max(end - _JUDGED_STEPS, 0) : max(end, 0)]
        steps = [step for step, _ in held[max(end - _JUDGED_STEPS - _MARGIN_STEPS, 0) :]]
        for kind, best in self._best.items():
            level_dbfs = power_db(sum(powers.get(kind, 0.0) for _, powers in judged) / _JUDGED_STEPS)
            if level_dbfs <= (best[-1].level_dbfs if len(best) == _KEPT_BY_KIND[kind] else _AUDIBLE_DBFS):
                continue
            from_s = max(round(steps[0].end_s - STEP_S, 3), 0.0)
            if any(each.to_s > from_s and each.level_dbfs >= level_dbfs for each in best):
                continue
            names = ("mic", "out") if self._keep_sound else ()
            sound = {name: [as_int16(getattr(step, name)) for step in steps] for name in names}
            kept = [each for each in best if each.to_s <= from_s]
            kept.append(Moment(kind, from_s, steps[-1].end_s, level_dbfs, sound))
            best[:] = sorted(kept, key=lambda each: -each.level_dbfs)[: _KEPT_BY_KIND[kind]]


def _powers(step: Step) -> dict[str, float]:
    """The power that the step adds to a moment, by the moment's kind."""
    stats = step.stats
    has_echo = stats.delay_ms is not None or stats.health is Health.LEAKING
    if not has_echo or stats.talk_state not in (TalkState.FAR, TalkState.BOTH):
        return {}
    heard, kept = (float(np.mean(np.square(signal, dtype=np.float64))) for signal in (step.mic, step.out))
    # What the user plays is no voice, but the meters tell it from echo.
    is_echo = (
        stats.talk_state is TalkState.FAR and stats.residual_echo_dbfs > stats.out_dbfs - _MOSTLY_ECHO_DB
    )
    # While the filter does not fit, what passes for a voice is as likely to be echo.
    if is_echo or stats.health in (Health.LEAKING, Health.LOST):
        return {"leak": kept}
    return {"doubt": min(kept, max(0.0, heard - kept))}


def as_int16(samples: np.ndarray) -> np.ndarray:
    return np.rint(32767 * np.clip(np.nan_to_num(samples), -1, 1)).astype(np.int16)
