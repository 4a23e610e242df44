"""What went wrong on a call: logged under its name, passed to `on_problem`, and kept for its summary."""

import asyncio
import inspect
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from echocanceller.engine.problems.problem import Problem, ProblemCause
from echocanceller.errors import InputError
from echocanceller.named_log import NamedLog

OnProblem = Callable[[Problem], object]
"""A function or a coroutine function."""


class CallLog:
    """Use it on the event loop's thread."""

    def __init__(self, name: str | None = None, on_problem: OnProblem | None = None) -> None:
        if on_problem is not None and not callable(on_problem):
            raise InputError(f"on_problem is {on_problem!r}, but must be a function that takes a Problem")
        self.name, self._on_problem = name, on_problem
        self.warnings: list[str] = []
        self.problems: dict[ProblemCause, dict[str, Any]] = {}
        """Each as in `replay --json`: its fields, with `from_s` and `to_s`."""
        self.framework_problem: Problem | None = None
        """The first one, which is the likely cause of any others. It lasts for the rest of the call."""
        self.time_s = 0.0
        """The canceller's, which is also the time in its recording."""
        self._log = NamedLog("echocanceller.integrations", name)
        self._callbacks: set[asyncio.Task[None]] = set()  # The loop keeps only weak references to tasks.

    def warn_once(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._log.warning("%s", message)

    def note(self, problem: Problem) -> None:
        """The problem is there now. Its first appearance goes to `on_problem`."""
        earlier = self.problems.get(problem.cause)
        from_s = earlier["from_s"] if earlier else self.time_s
        self.problems[problem.cause] = {**asdict(problem), "from_s": from_s, "to_s": self.time_s}
        if self._on_problem and not earlier:
            task = asyncio.get_running_loop().create_task(self._call_back(self._on_problem, problem))
            self._callbacks.add(task)
            task.add_done_callback(self._callbacks.discard)

    async def _call_back(self, on_problem: OnProblem, problem: Problem) -> None:
        try:
            if inspect.isawaitable(result := on_problem(problem)):
                await result
        except Exception:
            self._log.exception("on_problem failed.")
