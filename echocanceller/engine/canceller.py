"""The streaming interface to the pipeline."""

import os
import queue
import threading
import weakref
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.config.cautions import cautions
from echocanceller.config.loading import ConfigSource, load_config
from echocanceller.config.settings import Config
from echocanceller.engine import optional_stages
from echocanceller.engine.carry_over import carry_over
from echocanceller.engine.dsp.resampler import Delay, Resampler
from echocanceller.engine.echo_path import echo_path
from echocanceller.engine.problems.problem import BAD_CAPTURE_TIME, QUEUE_GROWS, Problem, ProblemCause
from echocanceller.engine.samples import (
    Pcm,
    check_mic_channels,
    from_engine,
    is_engine_columns,
    is_engine_mono,
    is_pcm,
    mic_to_engine,
    to_engine,
)
from echocanceller.engine.slips.capture_gaps import CaptureGaps, check_capture_time
from echocanceller.engine.slips.reference_store import ReferenceStore
from echocanceller.engine.snapshot import Spectra, take_snapshot, take_spectra
from echocanceller.engine.state import State, create_state, handle_for
from echocanceller.engine.stats import Stats
from echocanceller.engine.supervisor import COMPILE_JOBS, Supervisor
from echocanceller.errors import InputError
from echocanceller.jit.handle import Handle
from echocanceller.jit.kernel import Floats
from echocanceller.jit.parallel import compile_together
from echocanceller.named_log import NamedLog
from echocanceller.rates import ENGINE_RATES, SOURCE_RATES, RateLimits
from echocanceller.recording.recorder import DEFAULT_LIMIT_MB, Folder, Recorder, check_folder, start_recorder

# What was played this long before an echo's delay can still be heard.
_RINGING_MS = 500


def as_config(source: ConfigSource) -> Config:
    if isinstance(source, Config):
        return source
    if source is not None and not isinstance(source, str | os.PathLike):
        raise InputError(f"config is {source!r}, but must be a preset's name, a path or from load_config()")
    return load_config(source)


def _whole_rate(name: str, rate_hz: int, limits: RateLimits) -> int:
    if rate_hz not in range(limits.lowest_hz, limits.highest_hz + 1):
        raise InputError(
            f"{name} is {rate_hz!r}, but must be a whole number of hertz "
            f"from {limits.lowest_hz} to {limits.highest_hz}"
        )
    return int(rate_hz)


def _load_stages(state: State) -> Mapping[str, int]:
    """Compile or load all that the state needs. Returns the entries for `state.on_demand`."""
    return ChainMap(*compile_together([*COMPILE_JOBS, *optional_stages.jobs_for(state)]))


class EchoCanceller:
    """Removes a loudspeaker's sound from a microphone's, as a stream.

    `sample_rate` is that of the microphone and the output, and of the reference unless `reference_rate` is
    given. The first canceller on a machine takes some seconds to compile, unless `warm_up` has done so.

    A microphone may have up to 8 channels. `mic_channels` is needed only for bytes, which have no shape.
    With it the code for several channels is also compiled now, and not at the first `process`.

    `name` starts each of its log lines, and `on_problem` is called once for each cause of `stats.problem`.
    `record` is a folder to write for `replay`, until `close` or until it holds `record_limit_mb`.

    Calls to `process` release the GIL and take turns; every member may be used from any thread. Cancellers
    share no state.
    """

    _lock: AbstractContextManager[Any]
    _state: State
    _handle: Handle
    _config: Config
    _problem: Problem | None
    _mic_delay: Delay | None

    def __init__(
        self,
        sample_rate: int,
        config: ConfigSource = None,
        *,
        mic_channels: int | None = None,
        reference_channels: int = 1,
        reference_rate: int | None = None,
        name: str | None = None,
        on_problem: Callable[[Problem], object] | None = None,
        record: Folder | None = None,
        record_limit_mb: float = DEFAULT_LIMIT_MB,
    ) -> None:
        if on_problem is not None and not callable(on_problem):
            raise InputError(f"on_problem is {on_problem!r}, but must be a function that takes a Problem")
        self._name, self._on_problem = name, on_problem
        folder = None if record is None else check_folder(record, record_limit_mb)
        self._sample_rate = _whole_rate("the sample rate", sample_rate, ENGINE_RATES)
        self._reference_rate = _whole_rate(
            "reference_rate", sample_rate if reference_rate is None else reference_rate, SOURCE_RATES
        )
        if reference_channels not in (1, 2):
            raise InputError(f"the reference has {reference_channels!r} channels, but must have 1 or 2")
        self._channels = int(reference_channels)
        self._named_mic_channels = None if mic_channels is None else check_mic_channels(mic_channels)
        self._mic_channels = self._named_mic_channels or 1
        self._lock, self._configuring = threading.Lock(), threading.Lock()
        self._install(as_config(config), keep_learning=False)
        self._recorder: Recorder | None = None
        if folder:
            self._recorder = start_recorder(
                folder, record_limit_mb, self._sample_rate, self._channels, self._config, name
            )
        if self._recorder:
            weakref.finalize(self, self._recorder.close, awaits_tail=False)
        self._start_streams()

    def __reduce__(self) -> Any:
        raise TypeError("an EchoCanceller cannot be copied or pickled; make another from its `config`")

    @overload
    def process(  # type: ignore[overload-overlap]
        self, mic: bytes | bytearray, reference: ArrayLike | Pcm | None = None, *, at_s: float | None = None
    ) -> bytes: ...
    @overload
    def process(
        self, mic: memoryview, reference: ArrayLike | Pcm | None = None, *, at_s: float | None = None
    ) -> Any: ...
    @overload
    def process(
        self, mic: ArrayLike, reference: ArrayLike | Pcm | None = None, *, at_s: float | None = None
    ) -> NDArray[Any]: ...

    def process(
        self, mic: ArrayLike | Pcm, reference: ArrayLike | Pcm | None = None, *, at_s: float | None = None
    ) -> NDArray[Any] | bytes:
        """Clean a chunk of any length, given what was sent to the speakers in the same stretch of time.

        Both are floats, int16, or bytes of 16-bit little-endian PCM. The result has `mic`'s length and type,
        and lags it by `latency_samples`. Without `reference` it takes that much from `queue_reference`, and
        silence once that has run out. If the two slip apart, it finds the echo again by itself.

        A `mic` of shape (samples, channels) gives one channel. `at_s` is when its first sample was captured,
        on any steady clock. With it a gap in the microphone's stream is known, and costs no echo.
        """
        channels, given = self._mic_channels, None
        if channels == 1 and is_engine_mono(mic):
            near = mic
        elif is_engine_columns(mic, channels):
            near = mic.ravel()
        else:
            near, channels, given = mic_to_engine(mic, self._named_mic_channels)
        if at_s is not None:
            check_capture_time(at_s)
        if reference is None or (self._channels == 1 and is_engine_mono(reference)):
            far = reference
        else:
            far = to_engine("reference", reference, self._channels)
        count = len(near) // channels
        with self._lock:
            if channels != self._mic_channels and count:
                self._change_mic_channels(channels)
            supervisor = self._queued if far is None else self._paired
            if far is not None and (self._pair_resampler or len(far) != count * self._channels):
                far = self._pair(far, count)
            if at_s is None and self._gaps.next_s is None and not self._mic_delay:
                out = supervisor.run(self._state, self._handle.address, near, far, count)
                self._problem = supervisor.problem if count else self._problem
            else:
                out = self._run_in_time(supervisor, near, far, at_s)
        if self._problem:
            self._log_once(self._problem)
        if given is None:
            return out
        clean = from_engine(out, like=given)
        return clean.tobytes() if is_pcm(mic) else clean

    def queue_reference(self, reference: ArrayLike | Pcm) -> None:
        """Add a chunk of any length as it goes to the player, from any thread, for `process(mic)` to use.

        Raises queue.Full, and adds nothing, while 60 s or more is waiting.
        """
        far = to_engine("reference", reference, self._channels)
        try:
            self._queued.store.put(far)
        except queue.Full:
            # The microphone may not be running at all, and then nothing else would say so.
            if not self._queued.aligner.is_in_step:
                self._problem = self._problem or QUEUE_GROWS
                self._log_once(self._problem)
            raise

    def clear_reference(self) -> None:
        """Drop what is queued, when the player drops it too. The echo path stays."""
        self._queued.store.clear()

    def reconfigure(self, config: ConfigSource) -> None:
        """Change the settings without a click, keeping the echo path. `latency_samples` may change."""
        settings = as_config(config)
        with self._configuring:
            self._install(settings, keep_learning=True)

    def close(self) -> None:
        """Finish the recording, if there is one, and wait until it is written. Cancelling can go on."""
        if self._recorder:
            self._recorder.close(awaits_tail=False)

    def reset(self) -> None:
        """Forget the echo path, the delay, the stats, the queued reference and any delayed output."""
        with self._configuring:
            self._install(self._config, keep_learning=False)
        with self._lock:
            self._start_streams()

    def echo_path(self) -> NDArray[np.float32]:
        """The learned impulse response, as (samples, reference channels) at `sample_rate`.

        It includes the delay, so the reference convolved with it is the echo. It holds only the frequencies
        that have been played, and is empty while no echo is found. It does not hold up the audio, so a call
        beside `process` may mix the weights of two frames.
        """
        return echo_path(self._state)

    @property
    def sample_rate(self) -> int:
        return self._sample_rate

    @property
    def reference_rate(self) -> int:
        return self._reference_rate

    @property
    def config(self) -> Config:
        return self._config

    @property
    def latency_samples(self) -> int:
        return self._state.latency_samples + (
            self._pair_resampler.delay_samples if self._pair_resampler else 0
        )

    @property
    def stats(self) -> Stats:
        stats, problem = take_snapshot(self._state), self._problem
        return replace(stats, problem=problem) if problem else stats

    @property
    def queued_s(self) -> float:
        """How much of the queued reference is still waiting for the microphone."""
        return self._queued.store.waiting / self._sample_rate

    def _log_once(self, problem: Problem) -> None:
        if problem.cause not in self._logged:
            self._logged.add(problem.cause)
            log = NamedLog("echocanceller.problem", self._name)
            log.warning("%s", problem)
            try:
                if self._on_problem:
                    self._on_problem(problem)
            except Exception:
                log.exception("on_problem failed.")

    def _start_streams(self) -> None:
        rate, channels, source_rate = self._sample_rate, self._channels, self._reference_rate
        self._queued, self._paired = (
            Supervisor(ReferenceStore(rate, channels, source_rate), is_paired, self._name)
            for is_paired in (False, True)
        )
        if self._recorder:
            # No method of ours: that would be a cycle, and a dropped canceller would not finish its files.
            self._queued.tap = self._paired.tap = self._recorder.add_copies
        self._problem, self._gaps = None, CaptureGaps(rate)
        self._logged: set[ProblemCause] = set()
        self._pair_resampler = None if source_rate == rate else Resampler(source_rate, rate, channels)
        self._mic_delay = Delay(self._pair_resampler.delay_samples) if self._pair_resampler else None

    def _run_in_time(
        self, supervisor: Supervisor, near: Floats, far: Floats | None, at_s: float | None
    ) -> Floats:
        """Fill any gap in the capture times, and delay the microphone as much as a resampled reference."""
        if gap := self._gaps.before_chunk(at_s, len(near) // self._mic_channels):
            near, far, gap = self._fill(gap, near, far)
        near = self._mic_delay(near, self._mic_channels) if self._mic_delay else near
        out = supervisor.run(self._state, self._handle.address, near, far, len(near) // self._mic_channels)
        if len(near):
            self._problem = BAD_CAPTURE_TIME if self._gaps.is_ignored else supervisor.problem
        return self._gaps.without_silences(out, gap, self.latency_samples if gap else 0)

    def _fill(self, gap: int, near: Floats, far: Floats | None) -> tuple[Floats, Floats | None, int]:
        """Put silence in place of a gap, and return how much. Of a long one, the queue skips the start."""
        longest_ms = max(self._config.delay.max_ms, self._config.delay.fixed_ms or 0) + _RINGING_MS
        filled, store = min(max(gap, 0), round(longest_ms / 1000 * self._sample_rate)), self._queued.store
        if far is not None:
            far = np.pad(far, (filled * self._channels, 0))
        elif gap != filled:
            store.move_to(store.position + gap - filled)
        return np.pad(near, (filled * self._mic_channels, 0)), far, filled

    def _pair(self, far: Floats, mic_samples: int) -> Floats:
        """The reference that came with this much microphone, at the microphone's rate."""
        far_samples = len(far) // self._channels
        if not self._pair_resampler:
            if far_samples != mic_samples:
                raise InputError(
                    f"mic has {mic_samples} samples, but reference has {far_samples}. If it is at another "
                    "rate, pass reference_rate. If the microphone has several channels, pass mic_channels"
                )
            return far
        if not self._pair_resampler.covers(far_samples, mic_samples):
            raise InputError(
                f"mic has {mic_samples} samples at {self._sample_rate} Hz, which is "
                f"{mic_samples * self._reference_rate / self._sample_rate:.10g} at {self._reference_rate} "
                f"Hz, but reference has {far_samples}. Over all calls, the two must cover the same time"
            )
        return self._pair_resampler.convert(far, mic_samples)

    def _install(self, config: Config, keep_learning: bool) -> None:
        state = create_state(self._sample_rate, config, self._channels, self._mic_channels)
        for caution in cautions(config, self._sample_rate):
            NamedLog("echocanceller.config", self._name).warning("%s", caution)
        # This may compile, so it comes before the lock that the audio waits for.
        stages = _load_stages(state)
        with self._lock:
            if len(state.array.input) != self._mic_channels:  # `process` has changed them meanwhile.
                state = create_state(self._sample_rate, config, self._channels, self._mic_channels)
                stages = _load_stages(state)
            state = carry_over(self._state, state) if keep_learning else state
            self._switch_to(state, self._prepare(state, stages), config)

    def _change_mic_channels(self, channels: int) -> None:
        """Call with the lock held. What the lead has learned stays."""
        state = carry_over(
            self._state, create_state(self._sample_rate, self._config, self._channels, channels)
        )
        self._switch_to(state, self._prepare(state), self._config)

    @staticmethod
    def _prepare(state: State, stages: Mapping[str, int] | None = None) -> Handle:
        for stage, address in (stages or _load_stages(state)).items():
            state.on_demand[stage] = address
        return handle_for(state)

    def _switch_to(self, state: State, handle: Handle, config: Config) -> None:
        self._state, self._handle, self._config = state, handle, config
        self._mic_channels = len(state.array.input)


def last_spectra(canceller: EchoCanceller) -> Spectra:
    """For the dashboard. It is no method, since it is not public."""
    return take_spectra(canceller._state)
