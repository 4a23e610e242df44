"""A canceller that the audio thread runs, with no Python between the devices and the engine."""

from collections.abc import Callable, Hashable

from echocanceller.audio.graph.processor import ProcessedBlock, create_processor
from echocanceller.config.settings import Config
from echocanceller.engine import optional_stages
from echocanceller.engine.canceller import ConfigSource, EchoCanceller
from echocanceller.engine.carry_over import carry_over
from echocanceller.engine.delay.evidence import report_delay
from echocanceller.engine.pipeline import process_address
from echocanceller.engine.problems.problem import Problem, ProblemCause
from echocanceller.engine.slips.engine_status import EngineStatus, read_status
from echocanceller.engine.state import State, create_state
from echocanceller.jit.handle import Handle
from echocanceller.jit.locks import Lock

# The learned rooms that are kept. Each takes about 15 MB, at 48 kHz in stereo.
_MOST_ROOMS = 6


class LiveCanceller(EchoCanceller):
    """Between `attach` and `detach` the audio thread runs it, and one other calls `observe` and `reset`."""

    def __init__(
        self,
        sample_rate: int,
        config: ConfigSource,
        reference_channels: int,
        name: str | None = None,
        on_problem: Callable[[Problem], object] | None = None,
    ) -> None:
        self.mic_is_cleaned = False
        """Whether another canceller feeds the microphone. Silence is then its work, and no problem."""
        self._is_attached = False
        self._pair_key: Hashable = None
        self._other_rooms: dict[Hashable, State] = {}
        super().__init__(
            sample_rate, config, reference_channels=reference_channels, name=name, on_problem=on_problem
        )
        self.reference_channels = reference_channels
        self._lock = lock = Lock()
        self.wake_up = Lock()
        """Released whenever the processor has new frames."""
        self.processor = create_processor(
            self.sample_rate, reference_channels, lock.address, self.wake_up.address
        )
        self.processor.now["process"] = process_address()

    def attach(self) -> None:
        with self._lock:
            self._is_attached = True
            self._switch_to(self._state, self._handle, self._config)

    def detach(self) -> None:
        with self._lock:
            self._is_attached, self.processor.now["engine"] = False, 0

    def use_room_of(self, pair_key: Hashable, mic_channels: int = 1) -> None:
        """Put aside what was learned of the last microphone and speakers, and take up that of this pair."""
        with self._configuring:
            if mic_channels > 1:
                optional_stages.array_addresses()  # This may compile, so it comes before the audio's lock.
            last_key, self._pair_key = self._pair_key, pair_key
            if last_key in (None, pair_key):
                if mic_channels != self._mic_channels:
                    with self._lock:
                        self._change_mic_channels(mic_channels)
                return
            last = self._state
            state = create_state(self.sample_rate, self._config, self.reference_channels, mic_channels)
            if known := self._other_rooms.pop(pair_key, None):
                state = carry_over(known, state)  # The settings may have changed since.
            # The stream and its meters go on.
            state = state._replace(
                hops=last.hops,
                mic_line=last.mic_line,
                bank=last.bank,
                meters=last.meters,
            )
            handle = self._prepare(state)
            with self._lock:
                self._switch_to(state, handle, self._config)
            self._other_rooms = dict([*self._other_rooms.items(), (last_key, last)][1 - _MOST_ROOMS :])

    def observe(self, block: ProcessedBlock) -> None:
        """Look for problems in what the engine has been given, as `process` does between its pieces."""
        # The search is too slow to keep the audio thread waiting, so it runs outside the lock.
        status = self.engine_status
        self.processor.now["lead_channel"] = status.lead_channel
        delay = self._paired.observe(status, block.mic, block.reference.ravel())
        if delay is not None:
            with self._lock:
                report_delay(self._state.evidence, delay)
        problem = self._paired.problem
        is_expected = problem and problem.cause is ProblemCause.MIC_SILENT and self.mic_is_cleaned
        self._problem = None if is_expected else problem
        if self._problem:
            self._log_once(self._problem)

    def report_lost_device(self, reason: str | None) -> None:
        """Log it and tell `on_problem`, once each time that a device is lost. None says that all are back."""
        if reason:
            self._log_once(Problem(ProblemCause.DEVICE_LOST, reason))
        else:
            self._logged.discard(ProblemCause.DEVICE_LOST)

    @property
    def engine_status(self) -> EngineStatus:
        with self._lock:
            return read_status(self._handle.address)

    def _switch_to(self, state: State, handle: Handle, config: Config) -> None:
        super()._switch_to(state, handle, config)
        if self._is_attached:
            self.processor.now["engine"] = handle.address
            self.processor.now["mic_channels"] = self._mic_channels
            self.processor.now["latency_samples"] = self.latency_samples
