"""Runs the engine in short pieces, and between them keeps the signals in step and looks for problems."""

from collections.abc import Callable

from echocanceller.engine import pipeline
from echocanceller.engine.delay.evidence import report_delay
from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.pipeline import process_chunk
from echocanceller.engine.problems import input_checks
from echocanceller.engine.problems.detector import ProblemDetector
from echocanceller.engine.problems.input_checks import CHECK_S
from echocanceller.engine.problems.problem import Problem
from echocanceller.engine.slips import backlog
from echocanceller.engine.slips.aligner import Aligner
from echocanceller.engine.slips.backlog import Backlog
from echocanceller.engine.slips.engine_status import EngineStatus, read_status
from echocanceller.engine.slips.reference_store import OFFSET_LOG_S, ReferenceStore
from echocanceller.engine.state import State
from echocanceller.jit.kernel import Floats


def _load_checks() -> dict[str, int]:
    input_checks.load_kernels()
    backlog.load_kernels()
    return {}


COMPILE_JOBS = (*pipeline.COMPILE_JOBS, _load_checks)
"""All that every canceller needs. It is compiled or loaded at the start, so that no audio waits for it."""


class Supervisor:
    """For one way of handing the reference over: paired with the microphone, or queued in `store`.

    The pieces end on the stream's own count of samples, so nothing depends on how the caller cuts it.
    One thread at a time may use a supervisor.
    """

    def __init__(self, store: ReferenceStore, is_paired: bool, name: str | None) -> None:
        self.store, self._mic = store, SampleHistory(store.sample_rate, 1)
        self.aligner = Aligner(store, self._mic, is_paired, name)
        self.tap: Callable[[Floats, Floats, Floats, int], None] | None = None
        """Gets each piece's microphone, reference and output as the engine had them, and the latency."""
        self.problem: Problem | None = None
        self._lead = 0
        """The microphone's channel that is searched and checked: the engine's lead, as of the last stop."""
        self._detector = ProblemDetector(store, self._mic)
        self._backlog = None if is_paired else Backlog(store)
        self._check_period = self._next_check = round(CHECK_S * store.sample_rate)
        self._next_stop = min(self.aligner.next_step, self._next_check)

    def run(self, state: State, address: int, mic: Floats, reference: Floats | None, out: Floats) -> None:
        """The inputs are interleaved. Without `reference`, as much is taken from the store's queue."""
        channels = len(state.array.input)
        while len(mic):
            heard, played = self._store_piece(mic, channels, reference)
            process_chunk(address, heard, played, out)
            if self.tap:
                self.tap(heard, played, out[: len(heard) // channels], state.latency_samples)
            if self._backlog:
                self._backlog.observe()
            if self.store.clock == self._next_stop:
                checks = self.store.clock == self._next_check
                if (delay := self._step(read_status(state))) is not None:
                    report_delay(state.evidence, delay)
                if self._backlog and checks:
                    self._backlog.take_up(state, address, self._check_period)
            if heard is mic:
                break
            mic, out = mic[len(heard) :], out[len(heard) // channels :]
            reference = None if reference is None else reference[len(played) :]

    def observe(self, engine: EngineStatus, mic: Floats, reference: Floats) -> int | None:
        """For signals that the engine has had on another thread. Returns any delay to report to it.

        `mic` has shape (samples, channels).
        """
        found, channels, mic = None, mic.shape[1], mic.ravel()
        while len(mic):
            heard, played = self._store_piece(mic, channels, reference)
            if self.store.clock == self._next_stop and (delay := self._step(engine)) is not None:
                found = delay
            mic, reference = mic[len(heard) :], reference[len(played) :]
        return found

    def _store_piece(self, mic: Floats, channels: int, reference: Floats | None) -> tuple[Floats, Floats]:
        """Store and return the start of both signals, up to the next stop."""
        store = self.store
        if len(mic) > (room := self._next_stop - store.clock) * channels:
            mic = mic[: room * channels]
            reference = None if reference is None else reference[: room * store.channels]
        if reference is None:
            reference = store.take(len(mic) // channels)
        else:
            store.pass_through(reference)
        self._mic.append(mic if channels == 1 else mic[min(self._lead, channels - 1) :: channels])
        return mic, reference

    def _step(self, engine: EngineStatus) -> int | None:
        store, self._lead = self.store, engine.lead_channel
        delay = self.aligner.step(engine) if store.clock == self.aligner.next_step else None
        if store.clock == self._next_check:
            self._next_check += self._check_period
            self.problem = self._detector.check(engine, self.aligner)
            store.forget_the_past()
            self._mic.forget_before(store.clock - OFFSET_LOG_S * store.sample_rate)
        self._next_stop = min(self.aligner.next_step, self._next_check)
        return delay
