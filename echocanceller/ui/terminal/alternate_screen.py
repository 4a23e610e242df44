"""The terminal's alternate screen, on which only the rows that change are drawn again."""

import math
import time
from collections.abc import Sequence

from rich.console import Console
from rich.control import Control
from rich.segment import Segment, Segments
from rich.style import Style

from echocanceller.ui.terminal.rows import Row

_REPAINT_S = 5.0  # Wipes away whatever else has written to the terminal.


class Terminal:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._shown: Sequence[Row] = ()
        self._size = (0, 0)
        self._repainted_s = -math.inf
        console.set_alt_screen(True)
        console.show_cursor(False)

    def close(self) -> None:
        self._console.show_cursor(True)
        self._console.set_alt_screen(False)

    def show(self, rows: Sequence[Row], size: tuple[int, int]) -> None:
        """The rows must fill a terminal of that size."""
        if size != self._size or time.monotonic() - self._repainted_s > _REPAINT_S:
            self._shown, self._size, self._repainted_s = (), size, time.monotonic()
        segments = []
        for top, row in enumerate(rows):
            if top >= len(self._shown) or row != self._shown[top]:
                segments.append(Control.move_to(0, top).segment)
                segments += [Segment(text, Style.parse(style) if style else None) for text, style in row]
        self._shown = rows
        if segments:
            self._console.print(Segments(segments), crop=False)
