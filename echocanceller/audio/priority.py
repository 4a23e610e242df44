"""Real-time priority for a thread that moves audio, on Linux.

On macOS and Windows such threads are the driver's or PortAudio's, which raise them by themselves.
"""

import contextlib
import ctypes
import os
import platform
import signal
import struct
import subprocess
import sys
from functools import cache

from numba import types

from echocanceller.jit.calls import bind, c_callback, c_function, two_words
from echocanceller.jit.kernel import kernel

_PRIORITY = 4  # Just under the 5 at which PulseAudio runs.
_DEMOTION_US = 100_000  # A real-time thread that computes for this long without blocking loses its priority.
_KILL_US = 200_000  # After this long its process is killed. RealtimeKit serves none that allows itself more.
_SHORT_SLICE_NS = 500_000  # The time slice that is asked for in place of real-time priority.
_REALTIME_KIT = "org.freedesktop.RealtimeKit1"
# Not every C library wraps these two system calls.
_GETTID, _SCHED_SETATTR = {"x86_64": (186, 314), "aarch64": (178, 274)}.get(platform.machine(), (-1, -1))

if sys.platform == "linux":
    import resource

    _libc = ctypes.CDLL(None)
    bind(_libc, "syscall", "sched_setscheduler")
    _syscall, _set_scheduler = c_function("syscall"), c_function("sched_setscheduler")
    _ORDINARY = os.SCHED_OTHER | os.SCHED_RESET_ON_FORK

    @kernel
    def thread_id() -> int:
        return _syscall(_GETTID)

    @cache
    def overrun_handler() -> int:
        return c_callback(_demote_this_thread, types.none(types.int32))

    def limit_real_time() -> None:
        """Have a real-time thread demoted if it runs away. RealtimeKit grants priority only under this limit.

        It binds the whole process for good, so only our own commands call it, and never the library.
        """
        if signal.getsignal(signal.SIGXCPU) == signal.SIG_DFL:
            _libc.signal(signal.SIGXCPU, ctypes.c_void_p(overrun_handler()))
        kill_us = min(_allowed_us(), _KILL_US)
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_RTTIME, (kill_us // 2, kill_us))

    def raise_priority(thread: int) -> None:
        """Only for a thread that blocks every few milliseconds. It changes nothing but that thread."""
        if _allowed_us() >= _DEMOTION_US:
            try:
                os.sched_setscheduler(thread, os.SCHED_RR | os.SCHED_RESET_ON_FORK, os.sched_param(_PRIORITY))
            except OSError:
                if _allowed_us() <= _KILL_US:
                    _ask_realtime_kit(thread)
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(thread) & ~os.SCHED_RESET_ON_FORK == os.SCHED_OTHER:
                _shorten_slice(thread)

    def _allowed_us() -> int:
        allowed_us = resource.getrlimit(resource.RLIMIT_RTTIME)[1]
        return sys.maxsize if allowed_us == resource.RLIM_INFINITY else allowed_us

    def _demote_this_thread(_signal_number: int) -> None:
        """Linux sends SIGXCPU to the thread that has overrun its limit."""
        _set_scheduler(0, _ORDINARY, two_words())

    def _ask_realtime_kit(thread: int) -> None:
        """The desktop's way to grant it to a user who has no such right."""
        method = [f"--dest={_REALTIME_KIT}", "/" + _REALTIME_KIT.replace(".", "/")]
        method.append(f"{_REALTIME_KIT}.MakeThreadRealtimeWithPID")
        arguments = [f"uint64:{os.getpid()}", f"uint64:{thread}", f"uint32:{_PRIORITY}"]
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(
                ["dbus-send", "--system", "--print-reply", *method, *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=1,
            )

    def _shorten_slice(thread: int) -> None:
        """Since Linux 6.12 anyone may ask for short time slices, with which a thread wakes sooner."""
        niceness = os.getpriority(os.PRIO_PROCESS, thread)
        # struct sched_attr: size, policy, flags (reset on fork), nice, priority, runtime, and two unused.
        wanted = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 1, niceness, 0, _SHORT_SLICE_NS, 0, 0)
        _libc.syscall(ctypes.c_long(_SCHED_SETATTR), ctypes.c_long(thread), wanted, ctypes.c_long(0))

else:

    @kernel
    def thread_id() -> int:
        return -1

    def limit_real_time() -> None:
        pass

    def raise_priority(thread: int) -> None:
        pass
