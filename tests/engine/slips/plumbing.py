"""A call whose room is in order, but whose two signals are handed over at the wrong times."""

import numpy as np

from echocanceller import EchoCanceller
from tests.engine.calls import RATE, ratio_db

BLOCK_S = 0.02


def blocks(kind, sound, when=lambda t: t, rate=RATE):
    """Events for each block, at `when(its own time)` or never. A heard block is whole only at its end."""
    size = round(BLOCK_S * rate)
    for first in range(0, len(sound) - size + 1, size):
        if (at_s := when(first / rate)) is not None:
            yield (
                at_s + BLOCK_S * (kind == "hear") - 1e-6 * (kind == "hear"),
                kind,
                sound[first : first + size],
            )


def lost(from_s, to_s):
    return lambda t: None if from_s <= t < to_s else t


def held_up(from_s, to_s):
    return lambda t: to_s if from_s <= t < to_s else t


def clumped(from_s, to_s, period_s):
    return lambda t: min(np.ceil(t / period_s) * period_s, to_s) if from_s <= t < to_s else t


class Call:
    def __init__(self, *streams, canceller=None):
        self.canceller = canceller or EchoCanceller(RATE, "low-cpu")
        self.problems, self._heard, self.first_move_s = {}, [], None
        for at_s, kind, samples in sorted((e for s in streams for e in s), key=lambda event: event[0]):
            if kind == "play":
                self.canceller.queue_reference(samples)
            elif kind == "clear":
                self.canceller.clear_reference()
            else:
                self._heard.append((at_s, samples, self.canceller.process(samples)))
                self.first_move_s = self.first_move_s or (at_s if self.moves else None)
                if len(self._heard) % 5 == 0 and (problem := self.canceller.stats.problem):
                    self.problems.setdefault(problem.cause, (at_s, problem))

    def removed_db(self, from_s, to_s=np.inf):
        _, mic, out = zip(*(block for block in self._heard if from_s <= block[0] < to_s), strict=True)
        return ratio_db(np.concatenate(mic), np.concatenate(out))

    @property
    def moves(self):
        return self.canceller._queued.aligner.moves
