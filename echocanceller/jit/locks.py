"""Locks that Python and kernels share. They are CPython's own, which work on every system without the GIL."""

import ctypes
import time

from echocanceller.jit.calls import bind, c_function
from echocanceller.jit.kernel import kernel

bind(ctypes.pythonapi, "PyThread_acquire_lock", "PyThread_release_lock")
_acquire, _release = c_function("PyThread_acquire_lock"), c_function("PyThread_release_lock")

# Unlike the functions of `ctypes.pythonapi` itself, these give up the GIL while they run.
_allocate = ctypes.CFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_unlock = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("PyThread_release_lock", ctypes.pythonapi))
_lock_within = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_longlong, ctypes.c_int)(
    ("PyThread_acquire_lock_timed", ctypes.pythonapi)
)
# This one keeps it.
_try_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_RETRY_S = 0.0005  # Between two tries to take it.


class Lock:
    """Kernels take `address`. It is never freed, since a stuck driver may call back at any later time."""

    def __init__(self) -> None:
        self.address: int = _allocate()

    def acquire(self, timeout_s: float) -> bool:
        return bool(_lock_within(self.address, round(1e6 * timeout_s), 0))

    def __enter__(self) -> None:
        # A blocking wait would then have to win the GIL back with the lock held, and so hold up the audio.
        while not _try_lock(self.address, 0):
            time.sleep(_RETRY_S)

    def __exit__(self, *exception: object) -> None:
        _unlock(self.address)


@kernel
def try_acquire(lock: int) -> bool:
    return _acquire(lock, 0) != 0


@kernel
def acquire(lock: int) -> None:
    _acquire(lock, 1)


@kernel
def release(lock: int) -> None:
    _release(lock)


@kernel
def notify(lock: int) -> None:
    """Use a lock as a semaphore: wake the thread that waits for it. One thread at a time may notify."""
    _acquire(lock, 0)
    _release(lock)
