"""Runs the engine in short pieces, and between them keeps the signals in step and looks for problems."""

from collections.abc import Callable

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.delay.evidence import note_sighting
from echocanceller.engine.delay.placement import note_splice
from echocanceller.engine.metering.problem import MIC_SILENT, Problem
from echocanceller.engine.pipeline import process_chunk
from echocanceller.engine.slips.backlog import Backlog
from echocanceller.engine.slips.input_checks import CHECK_S, InputChecks
from echocanceller.engine.slips.lock import read_lock
from echocanceller.engine.slips.recovery import SlipRecovery
from echocanceller.engine.slips.reference_queue import ReferenceQueue
from echocanceller.engine.state import State


class Watch:
    """The pieces end on the stream's own count of samples, so nothing depends on how the caller cuts it.

    With `take`, the reference comes from `queue` through it. Without, it comes paired with the microphone,
    and `queue` only keeps it. One thread at a time may use a watch.
    """

    def __init__(
        self,
        queue: ReferenceQueue,
        declared_rate_hz: int,
        address: int,
        take: Callable[[int], Floats] | None = None,
    ) -> None:
        self.problem: Problem | None = None
        self.recovery = SlipRecovery(queue, declared_rate_hz, is_paired=take is None)
        self._queue, self._take, self._mic = queue, take, self.recovery.search.mic
        self._checks = InputChecks(queue, is_paired=take is None)
        self._backlog = Backlog(queue, address) if take else None
        self._check_period = self._next_check = round(CHECK_S * queue.sample_rate)
        self._input_problem: Problem | None = None
        self._to_next_stop = min(self.recovery.samples_to_step, self._next_check)

    def run(
        self, state: State, address: int, mic: Floats, reference: Floats | None, out: Floats | None
    ) -> None:
        """Without `out`, the engine has had these signals already."""
        channels, start = self._queue.channels, 0
        while start < len(mic):
            stop = min(start + self._to_next_stop, len(mic))
            if reference is not None:
                piece = reference[start * channels : stop * channels]
                self._queue.pass_through(piece)
            else:
                assert self._take and self._backlog
                piece = self._take(stop - start)
                self._backlog.observe()
            heard = mic[start:stop]
            if out is not None:
                process_chunk(address, heard, piece, out[start:stop])
            self._mic.append(heard)
            self._to_next_stop -= stop - start
            if not self._to_next_stop:
                self._between_pieces(state, address)
            start = stop

    def _between_pieces(self, state: State, address: int) -> None:
        queue, recovery, lock = self._queue, self.recovery, read_lock(state)
        if not recovery.samples_to_step:
            moves = recovery.moves
            recovery.step(lock)
            if recovery.moves > moves:
                note_splice(state.placement)
            if recovery.sighted_delay is not None:
                note_sighting(state.evidence, recovery.sighted_delay)
        if queue.clock == self._next_check:
            self._next_check += self._check_period
            recent = self._mic.read(queue.clock - self._check_period, self._check_period)
            self._input_problem = self._checks.check(recent, lock.far_silent_s < CHECK_S, recovery.is_in_step)
            if self._backlog:
                self._backlog.take_up(state, address, self._check_period)
            queue.forget_the_past()
            recovery.search.forget_the_past()
        is_gravest = self._input_problem is MIC_SILENT
        self.problem = self._input_problem if is_gravest else recovery.problem or self._input_problem
        self._to_next_stop = min(recovery.samples_to_step, self._next_check - queue.clock)
