"""Runs the engine in short pieces, and between them keeps the signals in step and looks for problems."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from echocanceller.engine import pipeline, samples
from echocanceller.engine.delay.evidence import report_delay
from echocanceller.engine.dsp.far_end import LONGEST_DELAY_S
from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.problems import input_checks, second_microphone
from echocanceller.engine.problems.detector import ProblemDetector
from echocanceller.engine.problems.input_checks import CHECK_S
from echocanceller.engine.problems.problem import Problem
from echocanceller.engine.samples import FLOAT32
from echocanceller.engine.slips import backlog, engine_status
from echocanceller.engine.slips.aligner import Aligner
from echocanceller.engine.slips.backlog import Backlog
from echocanceller.engine.slips.engine_status import EngineStatus, read_status
from echocanceller.engine.slips.reference_store import HISTORY_S, OFFSET_LOG_S, ReferenceStore
from echocanceller.engine.slips.search import WAVEFORM_S
from echocanceller.engine.state import State
from echocanceller.jit.calls import call_at, without_dispatch
from echocanceller.jit.kernel import Floats, entry_point, zeros


@entry_point
def _keep_and_process(
    process: int,
    address: int,
    mic: Floats,
    reference: Floats,
    out: Floats,
    kept: Floats,
    clock: int,
    lead: int,
) -> None:
    """Copy a piece's lead microphone and its reference to the ring `kept`. Then call any `process`."""
    count, first = len(out), clock % kept.shape[1]
    mics, channels = len(mic) // max(count, 1), len(kept) - 1
    for row in range(len(kept)):
        source, step = (reference[row - 1 :], channels) if row else (mic[min(lead, mics - 1) :], mics)
        target = kept[row, first:]
        for i in range(count):
            target[i] = source[np.uint64(i * step)]
    if process:
        call_at(process, (address, mic, reference, out))


def _load_piece() -> Callable[[int, int, Floats, Floats, Floats, Floats, int, int], None]:
    return without_dispatch(_keep_and_process, 0, 0, zeros(0), zeros(0), zeros(0), zeros(0, 0), 0, 0)


def _load_small_kernels() -> dict[str, int]:
    for module in (samples, input_checks, second_microphone, backlog, engine_status):
        module.load_kernels()
    _load_piece()
    return {}


COMPILE_JOBS = (*pipeline.COMPILE_JOBS, _load_small_kernels)
"""All that every canceller needs. It is compiled or loaded at the start, so that no audio waits for it."""


class Supervisor:
    """For one way of handing the reference over: paired with the microphone, or queued in `store`.

    The pieces end on the stream's own count of samples, so nothing depends on how the caller cuts it.
    Between two stops it does as little as it can. In a call the caches have gone cold by each block, and a
    line of Python then costs about a microsecond.

    One thread at a time may use a supervisor.
    """

    def __init__(self, store: ReferenceStore, is_paired: bool, name: str | None) -> None:
        self.store, self._mic = store, SampleHistory(store.sample_rate, 1)
        self.aligner = Aligner(store, self._mic, is_paired, name)
        self.tap: Callable[[Floats, Floats, Floats, int], None] | None = None
        """Gets each piece's microphone, reference and output as the engine had them, and the latency."""
        self.problem: Problem | None = None
        self._process, self._run_piece = pipeline.process_address(), _load_piece()
        self._lead = 0
        """The microphone's channel that is searched and checked: the engine's lead, as of the last stop."""
        self._detector = ProblemDetector(store, self._mic)
        self._backlog = None if is_paired else Backlog(store)
        self._check_period = self._next_check = round(CHECK_S * store.sample_rate)
        self._clock, self._next_stop = 0, min(self.aligner.next_step, self._next_check)
        self._kept = zeros(1 + store.channels, self._check_period)
        """Both signals since the last check. They go on to `_mic` and `store` only when those are read."""

    def run(self, state: State, address: int, mic: Floats, reference: Floats | None, count: int) -> Floats:
        """Clean `count` samples. Without `reference`, as much is taken from the store's queue.

        The inputs must be interleaved, contiguous float32: the kernels take that on trust.
        """
        out, clock = np.empty(count, FLOAT32), self._clock
        if clock + count > self._next_stop:
            for heard, played, span in self._pieces(mic, reference, count):
                out[span] = self.run(state, address, heard, played, span.stop - span.start)
            return out
        played = self.store.take(count) if reference is None else reference
        self._run_piece(self._process, address, mic, played, out, self._kept, clock, self._lead)
        self._clock += count
        if self.tap and count:
            self.tap(mic, played, out, state.latency_samples)
        if self._backlog:
            self._backlog.observe()
        if self._clock == self._next_stop:
            checks = self._clock == self._next_check
            if (delay := self._step(read_status(address))) is not None:
                report_delay(state.evidence, delay)
            if self._backlog and checks:
                self._backlog.take_up(state, address, self._check_period)
        return out

    def observe(self, engine: EngineStatus, mic: Floats, reference: Floats) -> int | None:
        """For signals that the engine has had on another thread. Returns any delay to report to it.

        `mic` has shape (samples, channels).
        """
        found = None
        for heard, played, span in self._pieces(mic, reference, len(mic)):
            count = span.stop - span.start
            self._run_piece(0, 0, heard, played, heard[:count], self._kept, self._clock, self._lead)
            self._clock += count
            if self._clock == self._next_stop and (delay := self._step(engine)) is not None:
                found = delay
        return found

    def _pieces(self, mic: Floats, reference: Any, count: int) -> Iterator[tuple[Floats, Any, slice]]:
        """Cut `count` samples of both signals at the stops. Run each piece before asking for the next."""
        span = slice(0, 0)
        while span.stop < count:
            span = slice(span.stop, min(span.stop + self._next_stop - self._clock, count))
            played = None if reference is None else reference.reshape(count, -1)[span].ravel()
            yield mic.reshape(count, -1)[span].ravel(), played, span

    def _step(self, engine: EngineStatus) -> int | None:
        store, aligner, clock, self._lead = self.store, self.aligner, self._clock, engine.lead_channel
        # A paired reference cannot be moved. So while the engine has its echo, there is no use in noticing a
        # slip before the next check, or in keeping more of the past than the first search after one reads.
        is_settled = engine.has_echo and not self._backlog
        if clock == self._next_check or not aligner.can_rest(engine):
            self._store_kept()
        delay = aligner.step(engine) if clock == aligner.next_step else None
        if clock == self._next_check:
            self._next_check += self._check_period
            self.problem = self._detector.check(engine, aligner)
            store.forget_the_past(LONGEST_DELAY_S if is_settled else HISTORY_S)
            self._mic.forget_before(clock - (WAVEFORM_S if is_settled else OFFSET_LOG_S) * store.sample_rate)
        if is_settled:
            aligner.rest_until(self._next_check)
        self._next_stop = min(aligner.next_step, self._next_check)
        return delay

    def _store_kept(self) -> None:
        first = self._mic.end % self._check_period
        fresh = self._kept[:, first : first + self._clock - self._mic.end]
        self._mic.append(fresh[0])
        if not self._backlog:
            self.store.pass_through(fresh[1:].T.ravel())
