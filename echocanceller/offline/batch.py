"""Runs jobs on all cores. Threads are enough, because the kernels and the codecs release the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from echocanceller.errors import InputError, RunError
from echocanceller.jit.parallel import core_count

Job = TypeVar("Job")
Result = TypeVar("Result")
Tick = Callable[[float], None]
"""Takes the fraction of the work that is done, from 0 to 1."""


@dataclass(frozen=True)
class Failure:
    name: str
    message: str
    bad_input: bool = True


def run_all(
    work: Callable[[Job, Tick], Result], jobs: Sequence[Job], name: Callable[[Job], str], tick: Tick
) -> list[Result | Failure]:
    """Results in the jobs' order. A job that fails does not stop the others; an interrupt stops them all."""
    stopping = threading.Event()
    fractions = [0.0] * len(jobs)

    def run(index: int) -> Result | Failure:
        def advance(fraction: float) -> None:
            if stopping.is_set():
                raise CancelledError
            fractions[index] = fraction
            tick(sum(fractions) / len(fractions))

        try:
            advance(0)
            return work(jobs[index], advance)
        except (InputError, RunError, OSError) as error:
            return Failure(name(jobs[index]), str(error), isinstance(error, InputError))
        except Exception as error:
            return Failure(name(jobs[index]), f"{name(jobs[index])}: {error!r}", bad_input=False)
        finally:
            advance(1)

    with ThreadPoolExecutor(core_count()) as pool:
        try:
            return list(pool.map(run, range(len(jobs))))
        finally:
            stopping.set()
