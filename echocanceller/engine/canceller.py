"""The streaming interface to the pipeline."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.config.settings import Config
from echocanceller.engine.carry_over import carry_over
from echocanceller.engine.compiled.handle import Handle, new_handle
from echocanceller.engine.metering.stats import Stats
from echocanceller.engine.pipeline import process_chunk
from echocanceller.engine.reference_queue import ReferenceQueue
from echocanceller.engine.samples import from_engine, to_engine
from echocanceller.engine.snapshot import take_snapshot
from echocanceller.engine.state import State, create_state, fill_handle
from echocanceller.errors import InputError
from echocanceller.rates import ENGINE_RATES


class EchoCanceller:
    """Removes a loudspeaker's sound from a microphone's, as a stream.

    The first one on a machine takes some seconds to compile. Calls to `process` release the GIL and take
    turns; `stats`, `reconfigure` and `reset` may be used from any thread. Cancellers share no state.
    """

    _state: State
    _handle: Handle
    _config: Config

    def __init__(
        self, sample_rate: int, config: Config | None = None, *, reference_channels: int = 1
    ) -> None:
        if sample_rate not in range(ENGINE_RATES.lowest_hz, ENGINE_RATES.highest_hz + 1):
            raise InputError(
                f"the sample rate is {sample_rate!r}, but must be a whole number of hertz "
                f"from {ENGINE_RATES.lowest_hz} to {ENGINE_RATES.highest_hz}"
            )
        if reference_channels not in (1, 2):
            raise InputError(f"the reference has {reference_channels!r} channels, but must have 1 or 2")
        self._sample_rate, self._channels = int(sample_rate), int(reference_channels)
        self._lock = threading.Lock()
        self._queued = ReferenceQueue(self._sample_rate * self._channels)
        self._install(config, keep_learning=False)
        self.process(np.zeros(0), np.zeros((0, self._channels)))  # Compile now, not amid the audio.

    def __reduce__(self) -> Any:
        raise TypeError("an EchoCanceller cannot be copied or pickled; make another from its `config`")

    def process(self, mic: ArrayLike, reference: ArrayLike | None = None) -> NDArray[Any]:
        """Clean a chunk of any length, given what was sent to the speakers in the same stretch of time.

        Both are floats or int16. The result has `mic`'s length and type, and lags it by `latency_samples`.
        Without `reference` it takes that much from `queue_reference`, and silence once that has run out.
        """
        mic = np.asarray(mic)
        near = to_engine("mic", mic, 1)
        if reference is None:
            far = self._queued.take(len(near) * self._channels)
        else:
            far = to_engine("reference", reference, self._channels)
        if len(far) != len(near) * self._channels:
            raise InputError(f"mic has {len(near)} samples, but reference has {len(far) // self._channels}")
        out = np.empty_like(near)
        with self._lock:
            process_chunk(self._handle, near, far, out)
        return from_engine(out, like=mic)

    def queue_reference(self, reference: ArrayLike) -> None:
        """Add a chunk of any length as it goes to the player, from any thread, for `process(mic)` to use.

        Raises queue.Full, and adds nothing, while 60 s or more is waiting.
        """
        self._queued.put(to_engine("reference", reference, self._channels))

    def clear_reference(self) -> None:
        """Drop what is queued, when the player drops it too. The learned room stays."""
        self._queued.clear()

    def reconfigure(self, config: Config | None) -> None:
        """Change the settings without a click, keeping the learned room. `latency_samples` may change."""
        self._install(config, keep_learning=True)

    def reset(self) -> None:
        """Forget the room, the delay, the stats and the sound still on its way out."""
        self._install(self._config, keep_learning=False)

    @property
    def sample_rate(self) -> int:
        return self._sample_rate

    @property
    def config(self) -> Config:
        return self._config

    @property
    def latency_samples(self) -> int:
        return self._state.latency_samples

    @property
    def stats(self) -> Stats:
        return take_snapshot(self._state)

    def _install(self, config: Config | None, keep_learning: bool) -> None:
        config = Config() if config is None else config
        if not isinstance(config, Config):
            raise InputError(f"config is {config!r}, but must come from load_config()")
        state = create_state(self._sample_rate, config, self._channels)
        with self._lock:
            state, handle = carry_over(self._state, state) if keep_learning else state, new_handle()
            fill_handle(handle, state)
            self._state, self._handle, self._config = state, handle, config
