"""Notices when a framework's audio no longer passes through the places that an adapter hooks into."""

import asyncio
from importlib import metadata

from echocanceller.engine.problems.problem import Problem, ProblemCause
from echocanceller.integrations.call_log import CallLog

# A framework may announce the agent's speech a little before it writes the first frame.
_FIRST_WRITE_WITHIN_S = 0.5


class HookCheck:
    """`distribution` is the framework's name as pip knows it. Each finding is logged once."""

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
