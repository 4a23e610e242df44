"""Runs a canceller on live devices, on a thread of its own."""

import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from echocanceller.devices.routing import Route
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.live.bypass import Bypass
from echocanceller.live.recorder import Recorder
from echocanceller.streams.connection import Connection
from echocanceller.streams.link import Link
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.resampling_reader import compile_reader
from echocanceller.streams.ring import Samples

_ONE_DROPOUT_S = 1.0  # Mishaps this close together have one cause.
_RESET_BYPASS_S = 0.1
_IDLE_WAKING_S = 0.05


class Runner:
    """Callbacks fill and empty rings; this thread does the arithmetic; `link` and `recorder` do what blocks.

    Enter `link`, then the runner. Any thread may read the attributes, set `bypassed` and `recorder`,
    and use `to_play`.
    """

    def __init__(
        self,
        route: Route,
        canceller: EchoCanceller,
        reference_channels: int,
        *,
        deliver: Callable[[Samples], None] | None = None,
        on_end: Callable[[], None] | None = None,
        prepare: Callable[[], None] | None = None,
    ) -> None:
        """The engine's thread calls `deliver` with whole blocks of the voice, and at last `on_end`."""
        compile_reader()
        self.canceller = canceller
        self.reference_channels = reference_channels
        self.to_play = PlayQueue(reference_channels)
        self.link = Link(route, self._connect, prepare)
        self.bypassed = False
        self.recorder: Recorder | None = None
        self.error: Exception | None = None
        """What ended the engine's thread."""
        self.dropouts = 0
        self.audio_s = 0.0
        self.cpu_s = 0.0
        self.latency_s = 0.0
        """From the microphone to where the voice goes, as far as the drivers tell."""
        self._deliver, self._on_end = deliver, on_end
        self._bypass = Bypass(canceller.sample_rate)
        self._reset_wanted = False
        self._reset_at_s = self._mishap_at_s = -math.inf
        self._mishaps: tuple[Connection | None, int] = (None, 0)
        self._stopping = False
        self._wakings: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="echocanceller-engine", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._thread.join()

    def reset(self) -> None:
        """Forget the room. The raw microphone covers the gap that this leaves in the output."""
        self._reset_wanted = True

    def _connect(self, route: Route) -> Connection:
        return Connection(route, self.canceller.sample_rate, self.reference_channels, self._wake)

    def _wake(self) -> None:
        if self._wakings.empty():
            self._wakings.put(None)  # Unlike an Event, this takes no lock that a callback could wait for.

    def _run(self) -> None:
        try:
            while not self._stopping:
                with contextlib.suppress(queue.Empty):
                    self._wakings.get(timeout=_IDLE_WAKING_S)
                if self.link.error:
                    raise self.link.error
                if connection := self.link.connection:
                    self._serve(connection)
            self._flush()
        except Exception as error:
            self.error = error
        finally:
            if self._on_end:
                self._on_end()

    def _serve(self, connection: Connection) -> None:
        now_s = time.perf_counter()
        connection.pump(now_s, self.to_play)
        if pair := connection.read():
            connection.send(now_s, self._process(*pair))
            latency_s = connection.latency_s + self.canceller.latency_samples / self.canceller.sample_rate
            self.latency_s += (latency_s - self.latency_s) * (0.02 if self.latency_s else 1)
            self.cpu_s = time.thread_time()
        mishaps = (connection, connection.mishaps)
        if mishaps != self._mishaps and self._mishaps[0] and now_s - self._mishap_at_s > _ONE_DROPOUT_S:
            self.dropouts += 1
            self._mishap_at_s = now_s
        self._mishaps = mishaps

    def _process(self, mic: Samples, reference: Samples) -> Samples:
        canceller = self.canceller
        if self._reset_wanted and self._bypass.share == 1:
            canceller.reset()
            self._reset_wanted, self._reset_at_s = False, self.audio_s
        clean = canceller.process(mic, reference)
        latency_samples = canceller.latency_samples
        if recorder := self.recorder:
            recorder.add((mic, reference), clean, latency_samples)
        resetting = self._reset_wanted or self.audio_s - self._reset_at_s < _RESET_BYPASS_S
        voice = self._bypass.mix(mic, clean, latency_samples, self.bypassed or resetting)
        self.audio_s += len(mic) / canceller.sample_rate
        if self._deliver:
            self._deliver(voice)
        return voice

    def _flush(self) -> None:
        """Push the last of the output through with silence, as `replay` does."""
        if recorder := self.recorder:
            frames = self.canceller.latency_samples
            silence = np.zeros((frames, self.reference_channels), np.float32)
            recorder.add(None, self.canceller.process(np.zeros(frames, np.float32), silence), frames)
