"""A connection's streams on a sound server."""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from echocanceller.devices.device import Device
from echocanceller.engine.compiled.handle import Handle
from echocanceller.engine.compiled.kernel import scalars, zeros
from echocanceller.errors import RunError
from echocanceller.streams.native.calls import kernel_address, read_system_time_s
from echocanceller.streams.pulse import library, loop
from echocanceller.streams.stream import BLOCK_S, TAG_PROPERTY, Stream, new_tag

_ANSWER_TIMEOUT_S = 5.0
# The server's queue may hold this much. How much it does hold is decided by what is written.
_QUEUE_S = 2.0
_SCRATCH_FRAMES = 4096


def _loop_state() -> tuple[Any, Any, Any]:
    control = scalars(stopping=False, resting=False, far_sound_s=0.0)
    return np.zeros(4, loop.PORT), control, zeros(_SCRATCH_FRAMES, 2)


class PulseDriver:
    """Opens streams, and then serves them on a thread of its own until it is closed."""

    reference_lead_s = BLOCK_S
    """An output's clock counts what the device has taken, which a loopback can return that very moment."""
    recorded_reference_lead_s = 2 * BLOCK_S

    @staticmethod
    def compile() -> None:
        loop.underflow_callback()
        kernel_address(loop.serve, 0, 0, *_loop_state())

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._pulse = pulse = library.libpulse()
        self._ports, self._control, self._scratch = _loop_state()
        self._thread: threading.Thread | None = None
        self._mainloop = pulse.pa_mainloop_new()
        self._context = pulse.pa_context_new(pulse.pa_mainloop_get_api(self._mainloop), b"echocanceller")
        try:
            pulse.pa_context_connect(self._context, None, library.CONTEXT_NO_AUTOSPAWN, None)
            if not self._await(lambda: pulse.pa_context_get_state(self._context), library.CONTEXT_READY):
                raise RunError("The sound server is not running.")
        except BaseException:
            self.close()
            raise

    def open(self, device: Device, role: int, name: str, channels: int) -> Stream:
        pulse, rate = self._pulse, device.sample_rate
        tag, frame_bytes = new_tag(), 4 * channels
        handle = self._ports["stream"][role] = self._create(device, name, tag, channels)
        self._ports["needs_filling"][role] = True
        period_bytes, unset = frame_bytes * round(BLOCK_S * rate), library.SERVERS_CHOICE
        # Moved to another device when its own goes, a stream might howl.
        flags, target = library.DONT_MOVE, device.server_name.encode()
        if device.direction == "input":
            wanted = library.BufferAttributes(unset, unset, unset, unset, period_bytes)
            flags |= library.ADJUST_LATENCY | (library.NO_REMAP_CHANNELS if channels > 2 else 0)
            pulse.pa_stream_connect_record(handle, target, ctypes.byref(wanted), flags)
        else:
            queue_bytes = frame_bytes * round(_QUEUE_S * rate)
            wanted = library.BufferAttributes(unset, queue_bytes, frame_bytes, period_bytes, unset)
            counter = self._ports["underflows"][role:].ctypes.data
            pulse.pa_stream_set_underflow_callback(handle, loop.underflow_callback(), counter)
            flags |= library.EARLY_REQUESTS  # This makes `minreq` the device's period.
            pulse.pa_stream_connect_playback(handle, target, ctypes.byref(wanted), flags, None, None)
        if not self._await(lambda: pulse.pa_stream_get_state(handle), library.STREAM_READY):
            raise RunError(f"Cannot open {device}: {self._last_error()}.")
        granted = pulse.pa_stream_get_buffer_attr(handle).contents
        period_frames = (granted.fragsize if device.direction == "input" else granted.minreq) // frame_bytes
        self._ports["queue_bytes"][role], self._ports["period_frames"][role] = granted.tlength, period_frames
        return Stream(device, tag, rate, channels, period_frames / rate, period_frames / rate)

    def start(self, circuit: Handle) -> None:
        self._control["far_sound_s"] = read_system_time_s()
        self._thread = threading.Thread(target=self._serve, args=(circuit,), name="echocanceller-audio")
        self._thread.daemon = True
        self._thread.start()

    @property
    def threads(self) -> list[int]:
        return [self._thread.native_id] if self._thread and self._thread.native_id else []

    @property
    def resting(self) -> bool:
        return bool(self._control["resting"][0])

    def rest(self, wanted: bool, quiet_since_s: float) -> None:
        wanted = wanted and self._control["far_sound_s"][0] < quiet_since_s
        if wanted != self.resting:
            self._control["resting"] = wanted
            self._pulse.pa_mainloop_wakeup(self._mainloop)

    def close(self) -> None:
        pulse = self._pulse
        if self._thread:
            self._control["stopping"] = True
            pulse.pa_mainloop_wakeup(self._mainloop)
            self._thread.join()
        pulse.pa_context_disconnect(self._context)
        for handle in filter(None, self._ports["stream"].tolist()):
            pulse.pa_stream_unref(handle)
        pulse.pa_context_unref(self._context)
        pulse.pa_mainloop_free(self._mainloop)

    def _serve(self, circuit: Handle) -> None:
        try:
            loop.serve(self._mainloop, circuit.address, self._ports, self._control, self._scratch)
        except Exception as error:
            self.error = error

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

    def _await(self, state: Callable[[], int], ready: int) -> bool:
        """States count up to `ready`, and those beyond it are failures."""
        pulse, deadline_s = self._pulse, time.monotonic() + _ANSWER_TIMEOUT_S
        while 0 < state() < ready:
            if time.monotonic() > deadline_s:
                raise RunError("The sound server does not answer.")
            pulse.pa_mainloop_prepare(self._mainloop, 100_000)
            pulse.pa_mainloop_poll(self._mainloop)
            pulse.pa_mainloop_dispatch(self._mainloop)
        return state() == ready

    def _last_error(self) -> str:
        return str(self._pulse.pa_strerror(self._pulse.pa_context_errno(self._context)).decode())
