"""What went wrong on a call: logged under its name, passed to `on_problem`, and kept for its summary."""

import asyncio
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib import metadata
from typing import Any

from echocanceller.engine.problems.problem import Problem, ProblemCause
from echocanceller.errors import InputError
from echocanceller.named_log import NamedLog

OnProblem = Callable[[Problem], object]
"""A function or a coroutine function."""

# A framework may announce the agent's speech a little before it writes the first frame.
_FIRST_WRITE_WITHIN_S = 0.5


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
        self.failure: Problem | None = None
        """The last exception that `guard` caught, until audio has been cleaned again."""
        self.time_s = 0.0
        """The canceller's, which is also the time in its recording."""
        self._log = NamedLog("echocanceller.integrations", name)
        self._logged_errors: set[type[Exception]] = set()
        self._callbacks: set[asyncio.Task[None]] = set()  # The loop keeps only weak references to tasks.

    @property
    def problem(self) -> Problem | None:
        """What is wrong now that the engine itself cannot see."""
        return self.failure or self.framework_problem

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Reports an exception and swallows it. It goes around all our code that a framework calls.

        A framework that got the exception would drop the caller, which is worse than an echo.
        """
        try:
            yield
        except Exception as error:
            is_refusal = isinstance(error, InputError)  # Its message says all, and it is no bug of ours.
            self.failure = Problem(
                ProblemCause.CANCELLER_FAILED,
                f"The echo canceller failed: {error if is_refusal else repr(error)}. The call goes on, and "
                "the microphone passes with its echo until the canceller works again.",
            )
            if type(error) not in self._logged_errors:
                self._logged_errors.add(type(error))
                self.warnings.append(self.failure.message)
                self._log.error("%s", self.failure, exc_info=not is_refusal)
            self.note(self.failure)

    def warn_once(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._log.warning("%s", message)

    def note(self, problem: Problem) -> None:
        """The problem is there now. Its first appearance goes to `on_problem`."""
        earlier = self.problems.get(problem.cause)
        # A new canceller's time starts at 0 again, which must not end a problem before it began.
        from_s, to_s = (earlier["from_s"], earlier["to_s"]) if earlier else (self.time_s, self.time_s)
        self.problems[problem.cause] = {**asdict(problem), "from_s": from_s, "to_s": max(to_s, self.time_s)}
        if self._on_problem and not earlier:
            try:
                loop = asyncio.get_running_loop()
            except RuntimeError:  # Pipecat's `cancel_echo` may be called before there is a loop.
                return
            task = loop.create_task(self._call_back(self._on_problem, problem))
            self._callbacks.add(task)
            task.add_done_callback(self._callbacks.discard)

    async def _call_back(self, on_problem: OnProblem, problem: Problem) -> None:
        try:
            if inspect.isawaitable(result := on_problem(problem)):
                await result
        except Exception:
            self._log.exception("on_problem failed.")


class HookCheck:
    """Reports that a framework's audio no longer passes through the places that an adapter hooks into.

    `distribution` is the framework's name as pip knows it. Each finding is logged once.
    """

    def __init__(self, distribution: str, log: CallLog) -> None:
        self._distribution, self._log = distribution, log
        self._findings: set[str] = set()
        self._playback_seen = False

    def playback_seen(self) -> None:
        self._playback_seen = True

    def agent_started_speaking(self) -> None:
        """Call when the framework announces speech. It is a problem if no audio then reaches the adapter."""
        if not self._playback_seen:
            asyncio.get_running_loop().call_later(_FIRST_WRITE_WITHIN_S, self._check_playback)

    def report(self, finding: str) -> None:
        if finding not in self._findings:
            self._findings.add(finding)
            problem = Problem(
                ProblemCause.FRAMEWORK_UNSUPPORTED,
                f"With {self._distribution} {self._version()}, {finding}. The echo may stay. Upgrade "
                f"echocanceller, or go back to an earlier {self._distribution}.",
            )
            self._log.warn_once(problem.message)
            self._log.framework_problem = self._log.framework_problem or problem
            self._log.note(self._log.framework_problem)

    def _check_playback(self) -> None:
        if not self._playback_seen:
            self.report("the agent speaks but none of its audio reaches the echo canceller")

    def _version(self) -> str:
        try:
            return metadata.version(self._distribution)
        except metadata.PackageNotFoundError:
            return "of an unknown version"
