"""Rows of styled text, and boxes around them.

rich's panels and tables measure and wrap everything on every frame, which costs more than the canceller does
and holds the GIL that the audio needs. Rows are plain values, so those that have not changed need no drawing.
"""

from collections.abc import Sequence

from rich.cells import cell_len, set_cell_size

Span = tuple[str, str]
"""Text and its rich style."""
Row = list[Span]

FRAME_WIDTH = 4  # A panel's borders and padding.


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
        spare = inner - sum(len(text) for text, _ in row)
        rows.append([("│ ", "dim"), *(fit(row, inner) if spare < 0 else row), (" " * spare + " │", "dim")])
    return [*rows, [(f"╰{'─' * (width - 2)}╯", "dim")]]


def side_by_side(left: Sequence[Row], right: Sequence[Row]) -> list[Row]:
    return [one + other for one, other in zip(left, right, strict=True)]
