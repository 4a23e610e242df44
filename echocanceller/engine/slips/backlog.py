"""Takes up the backlog that a player with a faster clock leaves in the queue.

Such a player's echo comes ever sooner after the reference that the engine reads, and in the end before it.
So a few queued samples at a time go into the engine's delay line early, and its read delay grows by as many.
The filter sees no change, and the drift has that much more delay to use up.
"""

import math

import numpy as np

from echocanceller.engine.dsp import far_end
from echocanceller.engine.slips.reference_store import CAPACITY_S, ReferenceStore
from echocanceller.engine.state import State, read_state
from echocanceller.jit.calls import address_of
from echocanceller.jit.kernel import Floats, entry_point

# Below this read delay the drift tracker is about to run out of range.
_LEAST_DELAY_S = 0.01
# Less drift than this is noise in the estimate.
_LEAST_DRIFT = 1e-5
# The backlog is never taken up faster than this.
_LARGEST_DRIFT = 1.5e-3
# Only what has waited through two such windows is backlog, and not a burst or jitter.
_WINDOW_S = 1


@entry_point
def _read_ahead(address: int, samples: Floats) -> None:
    s = read_state(address)
    far_end.append_early(s.far, s.second.far, samples)


def load_kernels() -> None:
    address_of(_read_ahead, 0, np.zeros((1, 0), np.float32))


class Backlog:
    def __init__(self, queue: ReferenceStore) -> None:
        self._queue = queue
        self._window_start = 0
        self._least = self._least_before = 0
        """The queue's shortest length in this window, and in the one before."""

    def observe(self) -> None:
        """Call after each take from the queue."""
        queue = self._queue
        self._least = min(self._least, queue.waiting)
        if queue.clock - self._window_start >= _WINDOW_S * queue.sample_rate:
            self._window_start, self._least_before, self._least = queue.clock, self._least, queue.waiting

    @property
    def standing(self) -> int:
        """How many samples have been waiting for the whole of the last two windows."""
        return min(self._least, self._least_before, self._queue.waiting)

    def take_up(self, state: State, address: int, elapsed: int) -> None:
        """Call between chunks, `elapsed` samples after the last call."""
        queue, reader = self._queue, state.far.now[0]
        is_silent = queue.sound_end <= queue.position and state.health.now[0]["far_silent_s"] > CAPACITY_S
        if is_silent and self.standing > CAPACITY_S / 2 * queue.sample_rate:
            # With no echo there is no drift to measure, and silence fed for hours would fill the queue.
            queue.move_to(queue.end)
        count = min(self.standing, math.ceil(_LARGEST_DRIFT * elapsed))
        if (
            not count
            or reader["drift"] > -_LEAST_DRIFT
            or reader["delay"] > _LEAST_DELAY_S * queue.sample_rate
        ):
            return
        early = queue.read(queue.position, count).reshape(-1, queue.channels).T
        queue.move_to(queue.position + count)
        self._least, self._least_before = self._least - count, self._least_before - count
        # The hop that is being gathered is older than these samples, and must reach the delay line first.
        gathered = state.hops.input[1:, : state.hops.now[0]["samples"] % state.framing.hop]
        in_order = np.hstack([gathered, early])
        gathered[:] = in_order[:, count:]
        _read_ahead(address, np.ascontiguousarray(in_order[:, :count]))
