"""An event loop whose clock jumps to the next timer, and stands still while a thread works for it.

So a call of a minute takes only its CPU time, and goes the same way on a busy machine.
"""

import asyncio
import functools
import selectors
import time
from unittest import mock

# A task that spins on sleep(0) would stop the clock for ever, so past this many turns each one costs time.
SPINNING_TURNS = 200
TURN_S = 0.001


class _Selector(selectors.DefaultSelector):
    def __init__(self):
        super().__init__()
        self.now_s, self.jobs, self._busy_turns = time.monotonic(), 0, 0

    def select(self, timeout=None):
        if timeout == 0:
            self._busy_turns += 1
            self.now_s += TURN_S * (self._busy_turns > SPINNING_TURNS and not self.jobs)
            return super().select(0)
        self._busy_turns = 0
        if self.jobs or timeout is None:
            return super().select(None)
        if not (events := super().select(0)):
            self.now_s += timeout
        return events


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._clock = _Selector()
        super().__init__(self._clock)
        self._clock_resolution = 1e-7

    def time(self):
        return self._clock.now_s

    def run_in_executor(self, executor, function, *arguments):
        future = super().run_in_executor(executor, function, *arguments)
        self._clock.jobs += 1
        future.add_done_callback(self._job_done)
        return future

    def _job_done(self, _):
        self._clock.jobs -= 1


def run(coroutine, limit_s=600):
    with asyncio.Runner(loop_factory=_Loop) as runner:
        clock, epoch_s = runner.get_loop().time, time.time() - time.monotonic()
        with mock.patch("time.monotonic", clock), mock.patch("time.time", lambda: epoch_s + clock()):
            return runner.run(asyncio.wait_for(coroutine, limit_s))


def stall(seconds):
    """As if the running task computed for this long."""
    asyncio.get_running_loop()._clock.now_s += seconds


def simulated(test):
    """Runs an async test."""
    return functools.wraps(test)(lambda **fixtures: run(test(**fixtures)))
