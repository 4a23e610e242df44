"""The running display of a canceller: a full screen on a terminal, plain lines anywhere else."""

import math
import sys
import time
from collections.abc import Sequence
from typing import Self

from rich.console import Console

from echocanceller.engine.canceller import EchoCanceller, last_spectra
from echocanceller.engine.problems.problem import ProblemCause
from echocanceller.engine.stats import Stats
from echocanceller.ui.terminal.console import open_console
from echocanceller.ui.terminal.history import History, Trend
from echocanceller.ui.terminal.rows import AlternateScreen
from echocanceller.ui.terminal.screen import draw
from echocanceller.ui.terminal.view import View, plain_line

NOTHING_PLAYS = "Nothing is playing, so there is no echo to cancel."
NO_ECHO = "The microphone hears no echo, as on headphones."

# The least time between two frames on a terminal, by the clock.
_FRAME_INTERVAL_S = 0.1
# The audio between two lines of figures off a terminal.
_LINE_INTERVAL_S = 1.0
# A reference under this level counts as not playing.
_SILENT_REFERENCE_DBFS = -70.0
# NOTHING_PLAYS shows after a silence this long, which is longer than a pause in speech.
_NOTHING_PLAYS_AFTER_S = 10.0
# NO_ECHO shows once the reference has played this long with no echo found.
_NO_ECHO_AFTER_S = 6.0


class Dashboard:
    """Draws on standard error, in the thread that calls `update`, and leaves the terminal as it found it.

    It reads the settings and the spectra from `canceller`, and marks each change of the settings.
    `title`, `subtitle`, `footer` (pairs of a key and what it does) and `overlay` (such pairs, shown in place
    of the graphs) may be changed at any time.
    """

    def __init__(
        self, canceller: EchoCanceller, title: str, subtitle: str = "", *, console: Console | None = None
    ) -> None:
        self.title = title
        self.subtitle = subtitle
        self.footer: Sequence[tuple[str, str]] = [("Ctrl-C", "stop")]
        self.overlay: Sequence[tuple[str, str]] = ()
        self.logs_figures = True
        """Off a terminal, whether a line of figures is printed each second, besides the messages."""
        self.view: View | None = None
        """What the last `update` had to show."""
        self._console = console or open_console(sys.stderr)
        self._screen: AlternateScreen | None = None
        self._canceller, self._history = canceller, History(canceller.config)
        self._reference_heard_s = 0.0
        self._drawn_at_s = -math.inf
        self._line_number = 0
        self._said: list[str] = []
        self._said_cause: ProblemCause | None = None

    def __enter__(self) -> Self:
        console = self._console
        can_draw = not (console.is_dumb_terminal or console.legacy_windows or console.options.ascii_only)
        if console.is_terminal and can_draw:
            self._screen = AlternateScreen(console)
        else:
            self._print(f"{self.title}: {self.subtitle}" if self.subtitle else self.title)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._screen:
            self._screen.close()
            self._screen = None

    def update(
        self,
        stats: Stats,
        *,
        load: float | None = None,
        latency_ms: float | None = None,
        dropouts: int | None = None,
        caption: str = "",
        problems: Sequence[str] = (),
        badges: Sequence[str] = (),
        explains_silence: bool = True,
    ) -> None:
        """Call it as often as you like: it draws ten frames a second, or a line for each second of audio.

        `load` is the fraction of one core, `caption` says what is going on, `problems` stand out in red, and
        `badges` are a word each in the header. With `explains_silence` it says why there is no echo to
        cancel.
        """
        config, remark = self._canceller.config, self._why_no_echo(stats)
        # Off a terminal there are no graphs to gather for.
        trend = (
            self._history.add(stats, config, last_spectra(self._canceller)) if self._screen else Trend(stats)
        )
        self.view = view = View(
            title=self.title,
            subtitle=self.subtitle,
            config=config,
            stats=stats,
            trend=trend,
            load=load,
            latency_ms=latency_ms,
            dropouts=dropouts,
            caption=caption,
            problems=problems,
            remark=remark if explains_silence else "",
            badges=badges,
            footer=self.footer,
            overlay=self.overlay,
        )
        if self._screen is None:
            self._log(view)
        elif time.monotonic() - self._drawn_at_s >= _FRAME_INTERVAL_S:
            self._drawn_at_s = time.monotonic()
            size = self._console.size
            self._screen.show(draw(view, *size), size)

    def _why_no_echo(self, stats: Stats) -> str:
        """Empty while there is an echo to cancel, or a problem that says more."""
        was_reset = stats.time_s < self._reference_heard_s
        if stats.reference_dbfs > _SILENT_REFERENCE_DBFS or was_reset:
            self._reference_heard_s = stats.time_s
        if stats.problem:
            return ""
        if stats.time_s - self._reference_heard_s >= _NOTHING_PLAYS_AFTER_S:
            return NOTHING_PLAYS
        return NO_ECHO if stats.delay_ms is None and stats.far_active_s >= _NO_ECHO_AFTER_S else ""

    def _log(self, view: View) -> None:
        messages = [*(f"problem: {words}" for words in view.problems), view.caption, view.remark]
        for message in messages:
            if message and message not in self._said:
                self._print(message)
        self._said = messages
        # By its cause, since the figure in a message may change from one measurement to the next.
        problem = view.stats.problem
        if problem and problem.cause != self._said_cause:
            self._print(f"warning: {problem}")
        self._said_cause = problem.cause if problem else None
        number = int(view.stats.time_s / _LINE_INTERVAL_S)
        if number != self._line_number and self.logs_figures:
            self._line_number = number
            self._print(plain_line(view))

    def _print(self, line: str) -> None:
        self._console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
