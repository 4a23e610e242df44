"""Rows of styled text, boxes around them, and the screen that shows them.

rich's panels and tables measure and wrap everything on every frame, which costs more than the canceller does
and holds the GIL that the audio needs. Rows are plain values, so those that have not changed need no drawing.
"""

import math
import time
from collections.abc import Sequence
from functools import cache, partial

from rich.cells import cell_len, set_cell_size
from rich.console import Console

Span = tuple[str, str]
"""Text and its rich style."""
Row = list[Span]

FRAME_WIDTH = 4  # A panel's borders and padding.
_REPAINT_S = 5.0  # Drawing every row this often wipes away whatever else has written to the terminal.


def fit(row: Row, width: int) -> Row:
    """For text from outside, which may be too long or hold wide characters: exactly `width` cells of it."""
    fitted: Row = []
    for text, style in row:
        if cell_len(text) > width:
            return [*fitted, (set_cell_size(f"{set_cell_size(text, max(width - 1, 0))}…", width), style)]
        fitted.append((text, style))
        width -= cell_len(text)
    return [*fitted, (" " * width, "")]


def panel(title: str, body: Sequence[Row], width: int, height: int) -> list[Row]:
    """Each character of the body must be one cell wide."""
    inner = width - FRAME_WIDTH
    rows = [[("╭─ ", "dim"), (title, "bold"), (f" {'─' * (inner - len(title) - 1)}╮", "dim")]]
    for row in [*body, *[[]] * height][: height - 2]:
        spare = inner - sum([len(text) for text, _ in row])
        rows.append([("│ ", "dim"), *(fit(row, inner) if spare < 0 else row), (" " * spare + " │", "dim")])
    return [*rows, [(f"╰{'─' * (width - 2)}╯", "dim")]]


def side_by_side(left: Sequence[Row], right: Sequence[Row]) -> list[Row]:
    return [one + other for one, other in zip(left, right, strict=True)]


class AlternateScreen:
    """The terminal's alternate screen, on which only the rows that change are drawn again."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._shown: Sequence[Row] = ()
        self._size = (0, 0)
        self._repainted_s = -math.inf
        self._template = cache(partial(_template, console))
        console.set_alt_screen(True)
        console.show_cursor(False)

    def close(self) -> None:
        self._console.show_cursor(True)
        self._console.set_alt_screen(False)

    def show(self, rows: Sequence[Row], size: tuple[int, int]) -> None:
        """The rows must fill a terminal of that size."""
        if size != self._size or time.monotonic() - self._repainted_s > _REPAINT_S:
            self._shown, self._size, self._repainted_s = (), size, time.monotonic()
        output = []
        for top, row in enumerate(rows):
            if top >= len(self._shown) or row != self._shown[top]:
                output.append(f"\x1b[{top + 1};1H")  # Moves the cursor to the start of the row.
                output += [self._template(style) % text for text, style in row]
        self._shown = rows
        if output:
            print("".join(output), end="", file=self._console.file, flush=True)


def _template(console: Console, style: str) -> str:
    """`%s` between a terminal's escape codes for a style. rich would work them out again for every span."""
    with console.capture() as captured:
        console.out("%s", style=style, end="", highlight=False)
    return captured.get()
