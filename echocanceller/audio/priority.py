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
# CPU time without blocking, in microseconds, after which a real-time thread is demoted, and after which the
# process is killed. RealtimeKit serves no process that allows itself more.
_DEMOTION_US, _KILL_US = 100_000, 200_000
_SHORT_SLICE_NS = 500_000
_REALTIME_KIT = "org.freedesktop.RealtimeKit1"
# Not every C library wraps these two system calls.
_GETTID, _SCHED_SETATTR = {"x86_64": (186, 314), "aarch64": (178, 274)}.get(platform.machine(), (-1, -1))

if sys.platform == "linux":
    _libc = ctypes.CDLL(None)
    bind(_libc, "syscall", "sched_setscheduler")
    _syscall, _set_scheduler = c_function("syscall"), c_function("sched_setscheduler")
    _ORDINARY = os.SCHED_OTHER | os.SCHED_RESET_ON_FORK

    @kernel
    def thread_id() -> int:
        return _syscall(_GETTID)

    def raise_priority(thread: int) -> None:
        """Only for a thread that blocks every few milliseconds. It does the best that the system allows."""
        if _limit_real_time():
            try:
                os.sched_setscheduler(thread, os.SCHED_RR | os.SCHED_RESET_ON_FORK, os.sched_param(_PRIORITY))
            except OSError:
                _ask_realtime_kit(thread)
        if not is_real_time(thread):
            _shorten_slice(thread)

    def is_real_time(thread: int) -> bool | None:
        """None where the system does not tell."""
        try:
            return os.sched_getscheduler(thread) & ~os.SCHED_RESET_ON_FORK in (os.SCHED_RR, os.SCHED_FIFO)
        except OSError:
            return False

    def _limit_real_time() -> bool:
        import resource

        if signal.getsignal(signal.SIGXCPU) == signal.SIG_DFL:
            _libc.signal(signal.SIGXCPU, ctypes.c_void_p(_demotion_handler()))
        allowed_us = resource.getrlimit(resource.RLIMIT_RTTIME)[1]
        kill_us = _KILL_US if allowed_us == resource.RLIM_INFINITY else min(allowed_us, _KILL_US)
        try:
            resource.setrlimit(resource.RLIMIT_RTTIME, (min(_DEMOTION_US, kill_us // 2), kill_us))
        except (OSError, ValueError):
            return False
        return kill_us >= _DEMOTION_US

    def _demote_this_thread(_signal_number: int) -> None:
        """Linux sends SIGXCPU to the thread that has overrun its limit."""
        _set_scheduler(0, _ORDINARY, two_words())

    @cache
    def _demotion_handler() -> int:
        return c_callback(_demote_this_thread, types.none(types.int32))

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
        with contextlib.suppress(OSError):
            niceness = os.getpriority(os.PRIO_PROCESS, thread)
            # struct sched_attr: size, policy, flags (reset on fork), nice, priority, runtime, and two unused.
            wanted = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 1, niceness, 0, _SHORT_SLICE_NS, 0, 0)
            _libc.syscall(ctypes.c_long(_SCHED_SETATTR), ctypes.c_long(thread), wanted, ctypes.c_long(0))

    def compile_priority() -> None:
        _demotion_handler()

else:

    @kernel
    def thread_id() -> int:
        return -1

    def raise_priority(thread: int) -> None:
        pass

    def is_real_time(thread: int) -> bool | None:
        return None

    def compile_priority() -> None:
        pass
