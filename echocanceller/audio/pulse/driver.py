"""Streams on a sound server."""

import contextlib
import ctypes
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from echocanceller.audio.device import Device, Role
from echocanceller.audio.pulse import library, loop
from echocanceller.audio.pulse.snapshot import TAG_PROPERTY, new_tag
from echocanceller.audio.stream import BLOCK_S, PORTS, STREAM_NAMES, Stream
from echocanceller.errors import RunError
from echocanceller.jit.calls import address_of, read_system_time_s
from echocanceller.jit.handle import Handle
from echocanceller.jit.kernel import scalars, zeros
from echocanceller.jit.locks import Lock

_ANSWER_TIMEOUT_S = 5.0  # For the server to accept a connection or a stream.
_ANSWER_CHECK_S = 0.002  # Between two looks for that answer.
# The server's queue may hold this much. How much it does hold is decided by what is written.
_QUEUE_S = 2.0
_SCRATCH_FRAMES = 4096  # Written to the server at a time.
_QUIET_BEFORE_REST_S = 5.0  # A shorter pause of the far end starts no rest.


def _loop_state() -> tuple[Any, Any, Any]:
    control = scalars(stopping=False, resting=False, reference_sound_s=0.0, graph=0)
    return loop.PORT.repeat(len(PORTS)), control, zeros(_SCRATCH_FRAMES, 2)


class PulseDriver:
    """Serves streams on a thread of its own. One stream can be opened or closed while the others run on."""

    advice = ""
    reference_lead_s = BLOCK_S
    """How far the reference is read ahead if we play it, so that it precedes its echo. An output's clock
    counts what the device has taken, which a loopback can return that very moment."""
    recorded_reference_lead_s = 2 * BLOCK_S
    """The same if it is recorded. The microphone is then held back by this much."""

    @staticmethod
    def compile() -> None:
        library.libpulse()  # It binds the functions that the loop calls.
        loop.counting_callback()
        address_of(loop.serve, 0, 0, *_loop_state())

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._pulse = pulse = library.libpulse()
        self._ports, self._control, self._scratch = _loop_state()
        self._control["reference_sound_s"] = read_system_time_s()
        self._lock = Lock()
        self._handles: dict[Role, int] = {}
        self._mainloop = pulse.pa_mainloop_new()
        self._context = pulse.pa_context_new(pulse.pa_mainloop_get_api(self._mainloop), b"echocanceller")
        pulse.pa_context_connect(self._context, None, library.CONTEXT_NO_AUTOSPAWN, None)
        self._thread = threading.Thread(target=self._serve, name="echocanceller-audio", daemon=True)
        self._thread.start()
        try:
            if not self._await(lambda: pulse.pa_context_get_state(self._context), library.CONTEXT_READY):
                raise RunError("The sound server is not running.")
        except BaseException:
            self.close()
            raise

    def open(self, device: Device, role: Role, channels: int, is_movable: bool = False) -> Stream:
        """It moves no audio before `start`. Unless it `is_movable`, it ends if its device goes."""
        pulse, tag, port = self._pulse, new_tag(), self._ports[PORTS[role]]
        with self._between_blocks():
            handle = self._handles[role] = self._create(device, STREAM_NAMES[role], tag, channels)
            self._connect(handle, device, role, channels, 0 if is_movable else library.DONT_MOVE)
        try:
            is_ready = self._await(lambda: pulse.pa_stream_get_state(handle), library.STREAM_READY)
            with self._between_blocks():
                if not is_ready:
                    raise RunError(f"Cannot open {device}: {self._last_error()}.")
                # For a device that has just gone, PipeWire takes the default, which may be our own.
                if pulse.pa_stream_get_device_name(handle) != device.server_name.encode():
                    raise RunError(f"{device} is unplugged.")
                pulse.pa_stream_set_moved_callback(handle, *self._counter(role, "interruptions"))
                pulse.pa_stream_set_state_callback(handle, *self._counter(role, "interruptions"))
                granted = pulse.pa_stream_get_buffer_attr(handle).contents
                period_bytes = granted.fragsize if device.direction == "input" else granted.minreq
                port["queue_bytes"], port["period_frames"] = granted.tlength, period_bytes // (4 * channels)
                port["needs_filling"] = True
        except RunError:
            self.close_stream(role)
            raise
        period_s = int(port["period_frames"]) / device.sample_rate
        return Stream(device, tag, device.sample_rate, channels, period_s, period_s)

    def close_stream(self, role: Role) -> None:
        pulse, handle = self._pulse, self._handles.pop(role)
        with self._between_blocks():
            for event in ("moved", "state", "underflow"):
                getattr(pulse, f"pa_stream_set_{event}_callback")(handle, None, None)
            pulse.pa_stream_disconnect(handle)
            pulse.pa_stream_unref(handle)
            self._ports[PORTS[role]] = 0

    def is_interrupted(self, role: Role) -> bool:
        """Whether the server has moved or ended the stream. It then carries no more sound."""
        return bool(self._ports["interruptions"][PORTS[role]])

    def output_latency_s(self, role: Role) -> float:
        """What the device adds after the server's queue, such as Bluetooth's 0.2 s."""
        with self._lock:
            timing = self._pulse.pa_stream_get_timing_info(self._handles[role])
            return timing.contents.sink_usec / 1e6 if timing else 0.0

    def start(self, graph: Handle) -> None:
        """Serve the open streams through this graph, in place of any earlier one."""
        with self._between_blocks():
            self._graph, self._control["graph"] = graph, graph.address
            for role, handle in self._handles.items():
                self._ports["stream"][PORTS[role]] = handle

    @property
    def threads(self) -> list[int]:
        return [self._thread.native_id] if self._thread.native_id else []

    @property
    def resting(self) -> bool:
        return bool(self._control["resting"][0])

    def rest(self, allowed: bool) -> None:
        """Pause the speaker if the reference has been silent for a while. Its next sound resumes it."""
        wanted = (
            allowed and self._control["reference_sound_s"][0] < read_system_time_s() - _QUIET_BEFORE_REST_S
        )
        if wanted != self.resting:
            self._control["resting"] = wanted
            self._pulse.pa_mainloop_wakeup(self._mainloop)

    def close(self) -> None:
        pulse, self._control["stopping"] = self._pulse, True
        pulse.pa_mainloop_wakeup(self._mainloop)
        self._thread.join()
        pulse.pa_context_disconnect(self._context)
        for handle in self._handles.values():
            pulse.pa_stream_unref(handle)
        pulse.pa_context_unref(self._context)
        pulse.pa_mainloop_free(self._mainloop)

    def _serve(self) -> None:
        try:
            loop.serve(self._mainloop, self._lock.address, self._ports, self._control, self._scratch)
        except Exception as error:
            self.error = error

    @contextlib.contextmanager
    def _between_blocks(self) -> Iterator[None]:
        """libpulse is not thread-safe, so this keeps the audio thread out of it."""
        with self._lock:
            yield
            self._pulse.pa_mainloop_wakeup(self._mainloop)

    def _counter(self, role: Role, field: str) -> tuple[int, int]:
        """A callback and its user data, which count an event in a field of the role's port."""
        return loop.counting_callback(), self._ports[field][PORTS[role] :].ctypes.data

    def _create(self, device: Device, name: str, tag: str, channels: int) -> int:
        pulse, layout = self._pulse, library.ChannelMap()
        pulse.pa_channel_map_init_extend(ctypes.byref(layout), channels, library.CHANNEL_MAP_ALSA)
        spec = library.SampleSpec(library.FLOAT32, device.sample_rate, channels)
        properties = pulse.pa_proplist_new()
        # A server remembers volumes by the program's name, so each stream goes by a name of its own.
        pulse.pa_proplist_sets(properties, b"application.name", f"echocanceller {name}".encode())
        pulse.pa_proplist_sets(properties, TAG_PROPERTY.encode(), tag.encode())
        handle = pulse.pa_stream_new_with_proplist(
            self._context, name.encode(), ctypes.byref(spec), ctypes.byref(layout), properties
        )
        pulse.pa_proplist_free(properties)
        if not handle:
            raise RunError(f"Cannot open {device}: {self._last_error()}.")
        return int(handle)

    def _connect(self, handle: int, device: Device, role: Role, channels: int, flags: int) -> None:
        pulse, rate, frame_bytes = self._pulse, device.sample_rate, 4 * channels
        period_bytes, unset = frame_bytes * round(BLOCK_S * rate), library.SERVERS_CHOICE
        target = device.server_name.encode()
        if device.direction == "input":
            wanted = library.BufferAttributes(unset, unset, unset, unset, period_bytes)
            flags |= library.ADJUST_LATENCY | (library.NO_REMAP_CHANNELS if channels > 2 else 0)
            pulse.pa_stream_connect_record(handle, target, ctypes.byref(wanted), flags)
        else:
            queue_bytes = frame_bytes * round(_QUEUE_S * rate)
            wanted = library.BufferAttributes(unset, queue_bytes, frame_bytes, period_bytes, unset)
            pulse.pa_stream_set_underflow_callback(handle, *self._counter(role, "underflows"))
            flags |= library.EARLY_REQUESTS  # This makes `minreq` the device's period.
            flags |= library.AUTO_TIMING_UPDATE
            pulse.pa_stream_connect_playback(handle, target, ctypes.byref(wanted), flags, None, None)

    def _await(self, read_state: Callable[[], int], ready: int) -> bool:
        """States count up to `ready`, and those beyond it are failures."""
        deadline_s = time.monotonic() + _ANSWER_TIMEOUT_S
        while time.monotonic() < deadline_s:
            with self._lock:
                state = read_state()
            if not 0 < state < ready:
                return state == ready
            time.sleep(_ANSWER_CHECK_S)
        raise RunError("The sound server does not answer.")

    def _last_error(self) -> str:
        return str(self._pulse.pa_strerror(self._pulse.pa_context_errno(self._context)).decode())
