"""The part of libpulse's interface that is used."""

import ctypes
import sys
from ctypes import c_char_p, c_int, c_long, c_uint8, c_uint32, c_uint64, c_void_p
from functools import cache
from typing import Any, ClassVar

from echocanceller.jit.calls import bind

# As in <pulse/def.h>, <pulse/sample.h> and <pulse/channelmap.h>.
CONTEXT_READY, STREAM_READY = 4, 2
CONTEXT_NO_AUTOSPAWN = 1
FLOAT32 = 5
CHANNEL_MAP_ALSA = 1
NO_REMAP_CHANNELS, DONT_MOVE, ADJUST_LATENCY, EARLY_REQUESTS = 0x10, 0x200, 0x2000, 0x4000
AUTO_TIMING_UPDATE = 0x8
SERVERS_CHOICE = 0xFFFFFFFF


class SampleSpec(ctypes.Structure):
    _fields_: ClassVar = [("format", c_int), ("rate", c_uint32), ("channels", c_uint8)]


class ChannelMap(ctypes.Structure):
    _fields_: ClassVar = [("channels", c_uint8), ("map", c_int * 32)]


class BufferAttributes(ctypes.Structure):
    """In bytes."""

    _fields_: ClassVar = [
        (name, c_uint32) for name in ("maxlength", "tlength", "prebuf", "minreq", "fragsize")
    ]


class TimingInfo(ctypes.Structure):
    """Its first fields. `sink_usec` is the time from the server's queue to the loudspeaker."""

    _fields_: ClassVar = [("timestamp", c_long * 2), ("synchronized_clocks", c_int), ("sink_usec", c_uint64)]


_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "pa_mainloop_new": (c_void_p,),
    "pa_mainloop_get_api": (c_void_p, c_void_p),
    "pa_mainloop_wakeup": (None, c_void_p),
    "pa_mainloop_free": (None, c_void_p),
    "pa_context_new": (c_void_p, c_void_p, c_char_p),
    "pa_context_connect": (c_int, c_void_p, c_char_p, c_int, c_void_p),
    "pa_context_get_state": (c_int, c_void_p),
    "pa_context_errno": (c_int, c_void_p),
    "pa_context_disconnect": (None, c_void_p),
    "pa_context_unref": (None, c_void_p),
    "pa_strerror": (c_char_p, c_int),
    "pa_proplist_new": (c_void_p,),
    "pa_proplist_sets": (c_int, c_void_p, c_char_p, c_char_p),
    "pa_proplist_free": (None, c_void_p),
    "pa_channel_map_init_extend": (c_void_p, c_void_p, c_uint32, c_int),
    "pa_stream_new_with_proplist": (c_void_p, c_void_p, c_char_p, c_void_p, c_void_p, c_void_p),
    "pa_stream_connect_record": (c_int, c_void_p, c_char_p, c_void_p, c_int),
    "pa_stream_connect_playback": (c_int, c_void_p, c_char_p, c_void_p, c_int, c_void_p, c_void_p),
    "pa_stream_get_state": (c_int, c_void_p),
    "pa_stream_get_buffer_attr": (ctypes.POINTER(BufferAttributes), c_void_p),
    "pa_stream_get_timing_info": (ctypes.POINTER(TimingInfo), c_void_p),
    "pa_stream_set_underflow_callback": (None, c_void_p, c_void_p, c_void_p),
    "pa_stream_set_moved_callback": (None, c_void_p, c_void_p, c_void_p),
    "pa_stream_set_state_callback": (None, c_void_p, c_void_p, c_void_p),
    "pa_stream_get_device_name": (c_char_p, c_void_p),
    "pa_stream_disconnect": (c_int, c_void_p),
    "pa_stream_unref": (None, c_void_p),
}
_FOR_KERNELS = (
    *("pa_mainloop_prepare", "pa_mainloop_poll", "pa_mainloop_dispatch", "pa_operation_unref"),
    *("pa_stream_peek", "pa_stream_drop", "pa_stream_writable_size", "pa_stream_write", "pa_stream_cork"),
)


@cache
def libpulse() -> Any:
    """None where there is none."""
    if sys.platform != "linux":
        return None
    try:
        # None of these calls blocks. They keep the GIL, since the audio thread may be waiting for the caller.
        library = ctypes.PyDLL("libpulse.so.0")
    except OSError:
        return None
    for name, (returned, *arguments) in _PROTOTYPES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = returned, arguments
    bind(library, *_FOR_KERNELS)
    return library
