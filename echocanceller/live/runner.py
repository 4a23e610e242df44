"""Runs a canceller on live devices, and does in Python all that the audio need not wait for."""

import math
import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.graph.echo_guard import GuardControl
from echocanceller.audio.graph.processor import ProcessedReader
from echocanceller.audio.pulse.virtual import MICROPHONE, VirtualDevices, is_claimed
from echocanceller.audio.routing.route import Route
from echocanceller.engine.health.states import Health
from echocanceller.engine.optional_stages import array_addresses
from echocanceller.jit.calls import read_system_time_s
from echocanceller.live.canceller import LiveCanceller
from echocanceller.live.device_manager import DeviceManager
from echocanceller.live.graph_controller import GraphController, compile_streams
from echocanceller.recording.recorder import Recorder

_TICK_S = 0.1  # Between two steps of the slow control.
_BATCH_S = 0.25  # Results that nobody waits for are gathered for this long, which saves CPU.
_ONE_DROPOUT_S = 1.0  # Losses this close together have one cause.
_RESET_BYPASS_S = 0.05  # After a reset the engine's output is silent for less than this.


class Runner:
    """The driver's threads move the audio and run the engine; `devices` and `recorder` do what blocks.

    The runner's own thread steers the streams and passes the results on. It may be a second late without
    harm to what the devices play or are sent, except that the play queue runs dry after 0.4 s.

    Enter `devices`, then the runner. Any thread may read the attributes, set `bypassed` and `recorder`, and
    use `to_play`.
    """

    def __init__(
        self,
        route: Route,
        canceller: LiveCanceller,
        *,
        deliver: Callable[[Samples], None] | None = None,
        on_tick: Callable[[], None] = lambda: None,
        on_end: Callable[[], None] = lambda: None,
        own_devices: VirtualDevices | None = None,
    ) -> None:
        """Its thread calls `deliver` as soon as there is some voice, `on_tick` every 0.1 s, and `on_end`.

        With `own_devices`, the microphone is open only while a program listens or there is a `recorder`.
        """
        compile_streams(route)
        if len(route.mic_columns(route.mic.channels)) > 1:
            array_addresses()  # Compile now, since the devices must open within seconds.
        self.canceller, processor = canceller, canceller.processor
        self.to_play = PlayQueue(canceller.reference_channels)
        self.recorder: Recorder | None = None
        self.devices = DeviceManager(
            route,
            processor,
            self.to_play.mixer,
            own_devices,
            lambda: bool(self.recorder),
            canceller.use_room_of,
        )
        self.bypassed = False
        self.error: Exception | None = None
        """What ended the runner's thread."""
        self.dropouts = 0
        self.audio_s = 0.0
        self.latency_s = 0.0
        """From the microphone to where the voice goes, as far as the drivers tell."""
        self._deliver, self._on_tick, self._on_end = deliver, on_tick, on_end
        self._processed, self._guard = ProcessedReader(processor), GuardControl(processor.guard)
        self._reset_wanted = False
        self._reset_at_s = self._dropout_at_s = self._ticked_at_s = self._passed_at_s = -math.inf
        self._counted: tuple[GraphController | None, int, int] = (None, 0, 0)
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="echocanceller-control", daemon=True)

    def __enter__(self) -> Self:
        self.canceller.attach()
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._thread.join()

    @property
    def is_resting(self) -> bool:
        graph = self.devices.graph
        return bool(graph and graph.opened.is_resting)

    @property
    def has_mic(self) -> bool:
        graph = self.devices.graph
        return bool(graph and graph.has_mic)

    def reset(self) -> None:
        """Forget the room. The raw microphone covers the gap that this leaves in the output."""
        self._reset_wanted = True

    def step(self, time_s: float) -> None:
        """One turn of the runner's thread, at this system time."""
        if self._deliver or self.recorder or self._is_resetting or time_s - self._passed_at_s >= _BATCH_S:
            self._passed_at_s = time_s
            self._pass_results_on()
        self._switch_bypass()
        self.to_play.top_up()
        if time_s - self._ticked_at_s >= _TICK_S:
            self._ticked_at_s = time_s
            if graph := self.devices.graph:
                self._steer(graph, time_s)
            self._on_tick()

    def _run(self) -> None:
        try:
            while not self._stopping:
                if self.devices.error:
                    raise self.devices.error
                self.step(read_system_time_s())
                if self._deliver:
                    self.canceller.wake_up.acquire(_TICK_S)
                else:
                    time.sleep(_TICK_S)
            self._flush()
        except Exception as error:
            self.error = error
        finally:
            self.canceller.detach()
            self._on_end()

    def _pass_results_on(self) -> None:
        while block := self._processed.read():
            if self._deliver:
                self._deliver(block.voice)
            if recorder := self.recorder:
                recorder.add((block.mic, block.reference), block.clean, block.latency_samples)
            self.canceller.observe(block)
            self.audio_s += len(block.mic) / self.canceller.sample_rate

    def _switch_bypass(self) -> None:
        bypass = self.canceller.processor.bypass.now
        if self._reset_wanted and (bypass["raw_gain"][0] == 1 or not self.has_mic):
            self.canceller.reset()
            self._reset_wanted, self._reset_at_s = False, self.audio_s
        bypass["wanted"] = self.bypassed or self._is_resetting

    @property
    def _is_resetting(self) -> bool:
        return self._reset_wanted or self.audio_s - self._reset_at_s < _RESET_BYPASS_S

    def _steer(self, graph: GraphController, time_s: float) -> None:
        graph.steer(time_s)
        self._count_dropouts(graph, time_s)
        self.canceller.mic_is_cleaned = self.devices.route.mic.server_name == MICROPHONE and is_claimed()
        engine, sample_rate = self.canceller.engine_status, self.canceller.sample_rate
        if graph.has_mic and graph.is_aligned:
            latency_s = graph.latency_s + self.canceller.latency_samples / sample_rate
            self.latency_s += (latency_s - self.latency_s) * (0.1 if self.latency_s else 1)
        delay_s = (
            None if engine.delay is None or engine.health == Health.NO_ECHO else engine.delay / sample_rate
        )
        self._guard.update(delay_s, engine.health == Health.CANCELLING, graph.is_aligned)

    def _count_dropouts(self, graph: GraphController, time_s: float) -> None:
        """A change of devices loses audio too. Opening or closing the microphone for a listener does not."""
        last_graph, last_losses, last_reconnections = self._counted
        losses, reconnections = graph.losses + self._processed.overruns, self.devices.reconnections
        self._counted = graph, losses, reconnections
        has_lost = (graph is last_graph and losses != last_losses) or reconnections != last_reconnections
        if has_lost and time_s - self._dropout_at_s > _ONE_DROPOUT_S:
            self.dropouts += 1
            self._dropout_at_s = time_s

    def _flush(self) -> None:
        """Push the last of the output through with silence, as `replay` does."""
        canceller = self.canceller
        canceller.detach()
        self._pass_results_on()
        if recorder := self.recorder:
            frames = canceller.latency_samples
            silence = np.zeros((frames, canceller.reference_channels), np.float32)
            mic = np.zeros((frames, len(canceller.stats.microphones)), np.float32)
            recorder.add(None, canceller.process(mic, silence).ravel(), frames)
