"""Runs a canceller on live devices, and does in Python all that the audio need not wait for."""

import math
import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.graph.tap import Tap
from echocanceller.audio.pulse.virtual import VirtualDevices
from echocanceller.audio.routing.route import Route
from echocanceller.live.canceller import PumpedCanceller
from echocanceller.live.device_manager import Link
from echocanceller.live.graph_controller import Connection, compile_streams
from echocanceller.live.guard_control import GuardControl
from echocanceller.recording.recorder import Recorder

_ONE_DROPOUT_S = 1.0  # Mishaps this close together have one cause.
_RESET_BYPASS_S = 0.05
_TICK_S = 0.1


class Runner:
    """The driver's threads move the audio and run the engine; `link` and `recorder` do what blocks.

    The runner's own thread steers the streams and passes the results on. It may be a second late without
    harm to what the devices play or are sent, except that the play queue runs dry after 0.4 s.

    Enter `link`, then the runner. Any thread may read the attributes, set `bypassed`, `recorder` and
    `is_recording`, and use `to_play`.
    """

    def __init__(
        self,
        route: Route,
        canceller: PumpedCanceller,
        *,
        deliver: Callable[[Samples], None] | None = None,
        on_end: Callable[[], None] | None = None,
        own_devices: VirtualDevices | None = None,
    ) -> None:
        """The runner's thread calls `deliver` with the voice as soon as there is some, and at last `on_end`.

        With `own_devices`, the microphone is open only while a program listens or it `is_recording`.
        """
        compile_streams(route)
        self.canceller = canceller
        self.to_play = PlayQueue(canceller.reference_channels)
        self.link = Link(route, canceller.pump, own_devices, lambda: self.is_recording, canceller.use_room_of)
        self.bypassed = False
        self.recorder: Recorder | None = None
        self.is_recording = False
        """Keeps the microphone open. It may be set before there is a `recorder`."""
        self.error: Exception | None = None
        """What ended the runner's thread."""
        self.dropouts = 0
        self.audio_s = 0.0
        self.latency_s = 0.0
        """From the microphone to where the voice goes, as far as the drivers tell."""
        self._deliver, self._on_end = deliver, on_end
        self._tap, self._guard = Tap(canceller.pump), GuardControl(canceller.pump.guard)
        self._reset_wanted = False
        self._reset_at_s = self._mishap_at_s = self._steered_at_s = -math.inf
        self._counted: tuple[Connection | None, int, int] = (None, 0, 0)
        self._first_cpu_s = self._started_s = 0.0
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="echocanceller-control", daemon=True)

    def __enter__(self) -> Self:
        self._first_cpu_s, self._started_s = time.process_time(), time.monotonic()
        self.canceller.attach()
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._thread.join()

    @property
    def resting(self) -> bool:
        connection = self.link.connection
        return bool(connection and connection.driver.resting)

    @property
    def has_mic(self) -> bool:
        connection = self.link.connection
        return bool(connection and connection.has_mic)

    @property
    def cpu_s(self) -> float:
        """The whole process's, since the runner started."""
        return time.process_time() - self._first_cpu_s

    @property
    def cpu_percent(self) -> float:
        """Of one core, over the time that it has run, whether or not the microphone was open."""
        return 100 * self.cpu_s / (time.monotonic() - self._started_s)

    def reset(self) -> None:
        """Forget the room. The raw microphone covers the gap that this leaves in the output."""
        self._reset_wanted = True

    def _run(self) -> None:
        try:
            while not self._stopping:
                if self.link.error:
                    raise self.link.error
                self._pass_results_on()
                self._switch_bypass()
                if connection := self.link.connection:
                    self._steer(connection)
                if self._deliver:
                    self.canceller.doorbell.acquire(_TICK_S)
                else:
                    time.sleep(_TICK_S)
            self._flush()
        except Exception as error:
            self.error = error
        finally:
            self.canceller.detach()
            if self._on_end:
                self._on_end()

    def _pass_results_on(self) -> None:
        while stretch := self._tap.read():
            if self._deliver:
                self._deliver(stretch.voice)
            if recorder := self.recorder:
                recorder.add((stretch.mic, stretch.reference), stretch.clean, stretch.latency_samples)
            self.canceller.observe(stretch)
            self.audio_s += len(stretch.mic) / self.canceller.sample_rate

    def _switch_bypass(self) -> None:
        bypass = self.canceller.pump.bypass.now
        if self._reset_wanted and (bypass["share"][0] == 1 or not self.has_mic):
            self.canceller.reset()
            self._reset_wanted, self._reset_at_s = False, self.audio_s
        resetting = self._reset_wanted or self.audio_s - self._reset_at_s < _RESET_BYPASS_S
        bypass["wanted"] = self.bypassed or resetting

    def _steer(self, connection: Connection) -> None:
        connection.feed(self.to_play)
        now_s = time.monotonic()
        if now_s - self._steered_at_s < _TICK_S:
            return
        self._steered_at_s = now_s
        connection.steer()
        self._count_dropouts(connection, now_s)
        if connection.has_mic and connection.is_aligned:
            latency_s = connection.latency_s + self.canceller.latency_samples / self.canceller.sample_rate
            self.latency_s += (latency_s - self.latency_s) * (0.1 if self.latency_s else 1)
        self._guard.update(self.canceller.engine_status, connection.is_aligned)

    def _count_dropouts(self, connection: Connection, now_s: float) -> None:
        """A change of devices loses audio too. Opening or closing the microphone for a listener does not."""
        last, last_mishaps, last_reconnections = self._counted
        mishaps, reconnections = connection.mishaps + self._tap.overruns, self.link.reconnections
        self._counted = connection, mishaps, reconnections
        has_lost = (connection is last and mishaps != last_mishaps) or reconnections != last_reconnections
        if has_lost and now_s - self._mishap_at_s > _ONE_DROPOUT_S:
            self.dropouts += 1
            self._mishap_at_s = now_s

    def _flush(self) -> None:
        """Push the last of the output through with silence, as `replay` does."""
        canceller = self.canceller
        canceller.detach()
        self._pass_results_on()
        if recorder := self.recorder:
            frames = canceller.latency_samples
            silence = np.zeros((frames, canceller.reference_channels), np.float32)
            recorder.add(None, canceller.process(np.zeros(frames, np.float32), silence), frames)
