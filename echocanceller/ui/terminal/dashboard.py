"""The running display of a canceller: a full screen on a terminal, plain lines anywhere else."""

import math
import sys
import time
from collections import deque
from collections.abc import Sequence
from typing import Self

from rich.console import Console

from echocanceller.engine.problems.problem import ProblemCause
from echocanceller.engine.stats import Stats
from echocanceller.ui.terminal.alerts import States, warnings
from echocanceller.ui.terminal.alternate_screen import Terminal
from echocanceller.ui.terminal.console import open_console
from echocanceller.ui.terminal.screen import draw
from echocanceller.ui.terminal.view import HISTORY_STEP_S, Trend, View, plain_line

_FRAME_INTERVAL_S = 0.1
_LINE_INTERVAL_S = 1.0
_HISTORY_STEPS = 600


class Dashboard:
    """Draws on standard error, in the thread that calls `update`, and leaves the terminal as it found it.

    `title`, `subtitle`, `footer` (pairs of a key and what it does) and `overlay` (such pairs, shown in place
    of the graphs) may be changed at any time.
    """

    def __init__(self, title: str, subtitle: str = "", *, console: Console | None = None) -> None:
        self.title = title
        self.subtitle = subtitle
        self.footer: Sequence[tuple[str, str]] = [("Ctrl-C", "stop")]
        self.overlay: Sequence[tuple[str, str]] = ()
        self.logs_figures = True
        """Off a terminal, whether a line of figures is printed each second, besides the messages."""
        self.view: View | None = None
        """What the last `update` had to show."""
        self._console = console or open_console(sys.stderr)
        self._terminal: Terminal | None = None
        self._states = States()
        self._history: deque[tuple[float | None, float | None]] = deque(maxlen=_HISTORY_STEPS)
        self._history_step = -1
        self._trend: Trend | None = None
        self._drawn_at_s = -math.inf
        self._line_step = 0
        self._said: list[str] = []
        self._said_cause: ProblemCause | None = None

    def __enter__(self) -> Self:
        console = self._console
        can_draw = not (console.is_dumb_terminal or console.legacy_windows or console.options.ascii_only)
        if console.is_terminal and can_draw:
            self._terminal = Terminal(console)
        else:
            self._print(f"{self.title}: {self.subtitle}" if self.subtitle else self.title)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._terminal:
            self._terminal.close()
            self._terminal = None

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

        `load` is the share of one core, `caption` says what is going on, `problems` stand out in red, and
        `badges` are a word each in the header. With `explains_silence` it says why there is no echo to
        cancel.
        """
        states = self._states.check(stats)
        self.view = view = View(
            title=self.title,
            subtitle=self.subtitle,
            stats=stats,
            trend=self._remember(stats),
            load=load,
            latency_ms=latency_ms,
            dropouts=dropouts,
            caption=caption,
            problems=problems,
            warnings=warnings(stats),
            states=states if explains_silence else [],
            badges=badges,
            footer=self.footer,
            overlay=self.overlay,
        )
        if self._terminal is None:
            self._log(view)
        elif time.monotonic() - self._drawn_at_s >= _FRAME_INTERVAL_S:
            self._drawn_at_s = time.monotonic()
            size = self._console.size
            self._terminal.show(draw(view, *size), size)

    def _remember(self, stats: Stats) -> Trend:
        step = int(stats.time_s / HISTORY_STEP_S)
        if self._trend is None or step != self._history_step:
            self._trend = Trend(stats, tuple(self._history))
            self._history.extend([(None, None)] * min(max(step - self._history_step, 1), _HISTORY_STEPS))
            self._history_step = step
        # The stats hold their last ERLE while it cannot be measured; the graph shows a gap.
        if stats.erle_is_current:
            self._history[-1] = (stats.erle_db, stats.filter_erle_db)
        return self._trend

    def _log(self, view: View) -> None:
        messages = [
            *(f"problem: {words}" for words in view.problems),
            *([view.caption] if view.caption else []),
            *view.states,
        ]
        for message in messages:
            if message not in self._said:
                self._print(message)
        self._said = messages
        # By its cause, since the figure in a message may change from one measurement to the next.
        problem = view.stats.problem
        if problem and problem.cause != self._said_cause:
            self._print(f"warning: {problem}")
        self._said_cause = problem.cause if problem else None
        step = int(view.stats.time_s / _LINE_INTERVAL_S)
        if step != self._line_step and self.logs_figures:
            self._line_step = step
            self._print(plain_line(view))

    def _print(self, line: str) -> None:
        self._console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
