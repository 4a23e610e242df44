"""Puts a run of stats into words: what is wrong, and why there is nothing to cancel."""

from echocanceller.engine.stats import Stats

NOTHING_PLAYS = "Nothing is playing, so there is no echo to cancel."
NO_ECHO = "The microphone hears no echo, as on headphones."

_SILENT_REFERENCE_DBFS = -70.0
_REFERENCE_PATIENCE_S = 10.0  # Longer than a pause in speech.
_ECHO_PATIENCE_S = 6.0


def warnings(stats: Stats) -> list[str]:
    return [stats.problem.message] if stats.problem else []


class States:
    """Feed it snapshots in order. Time is the audio's, not the clock's."""

    def __init__(self) -> None:
        self._reference_heard_s = 0.0

    def check(self, stats: Stats) -> list[str]:
        """What is worth knowing, and is no fault."""
        if stats.reference_dbfs > _SILENT_REFERENCE_DBFS or stats.time_s < self._reference_heard_s:
            self._reference_heard_s = stats.time_s
        if stats.problem:
            return []
        if stats.time_s - self._reference_heard_s >= _REFERENCE_PATIENCE_S:
            return [NOTHING_PLAYS]
        return [NO_ECHO] if stats.delay_ms is None and stats.far_active_s >= _ECHO_PATIENCE_S else []
