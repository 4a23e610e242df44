"""Compiles the parts that do not depend on each other at the same time, in worker processes.

numba compiles under one lock and mostly in Python, so threads would not help. The workers fill the cache, and
this process then loads from it. Whatever they leave undone is compiled here, as if there had been none.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from echocanceller.jit.cache import NotCachedError, can_save, loading_only, logger

Result = TypeVar("Result")

# Each worker takes up to about 400 MB while it runs.
_MOST_WORKERS = 4
# Threads that make their first cancellers together wait for one compile.
_LOCK = threading.Lock()
# New objects between two collections in a worker. Python's own pace would add a third to the compile.
_COLLECTION_THRESHOLDS = (20_000, 50, 1_000_000)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_together(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run jobs that compile or load kernels, and return their results.

    A job must be picklable. The longest should come first, so that the workers end together.
    """
    with suppress(NotCachedError), loading_only():
        return [job() for job in jobs]
    # A frozen program's `sys.executable` is that program, and not Python.
    if can_save() and not getattr(sys, "frozen", False):
        with _LOCK:
            _run_in_workers([job for job in jobs if not _is_cached(job)])
    return [job() for job in jobs]


def _is_cached(job: Callable[[], object]) -> bool:
    with suppress(NotCachedError), loading_only():
        job()
        return True
    return False


def _run_in_workers(jobs: Sequence[Callable[[], object]]) -> None:
    waiting, done = iter(jobs), []

    def feed_a_worker() -> None:
        command = [sys.executable, "-c", f"from {__name__} import work; work()"]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        # numba would colour the message of each typing attempt that it then discards.
        environment["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with suppress(OSError), subprocess.Popen(command, env=environment, **pipes) as worker:  # type: ignore[call-overload]
            for job in waiting:
                worker.stdin.write(pickle.dumps(job))
                worker.stdin.flush()
                if not worker.stdout.read(1):
                    return
                done.append(job)
                logger.info("Compiled %d of %d parts.", len(done), len(jobs))

    with ThreadPoolExecutor(_MOST_WORKERS) as pool:
        for _ in range(min(len(jobs), core_count(), _MOST_WORKERS)):
            pool.submit(feed_a_worker)


def _jobs_from_stdin() -> Iterator[Callable[[], object]]:
    with suppress(EOFError):
        while True:
            yield pickle.load(sys.stdin.buffer)


def work() -> None:
    """A worker's life: it answers each job with one byte."""
    gc.freeze()
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    for job in _jobs_from_stdin():
        job()
        sys.stdout.buffer.write(b".")
        sys.stdout.buffer.flush()
    os._exit(0)


# CPython maps and unmaps memory whenever a call crosses the end of a chunk of frames (its issue 142183).
# That took a fifth of the compile. A frame this large gets a chunk with room for all the calls below it.
work.__code__ = work.__code__.replace(co_stacksize=2**17)
