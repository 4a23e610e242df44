"""Meters, bar graphs and their axes, drawn with block characters."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from echocanceller.ui.terminal.rows import Row

MARK_STYLE = "bold"
# The level at which a meter is empty.
_METER_FLOOR_DBFS = -80.0
# Digital silence reads as -120 dBFS.
_SILENT_DBFS = -119.0
# The cells of a meter's figure, such as " -26 dBFS".
_FIGURE_WIDTH = 9
# The cells of a graph's scale, such as "-100┤".
_SCALE_WIDTH = 5
# A cell that is filled to 0, 1 ... 8 eighths of its height.
_EIGHTHS = " ▁▂▃▄▅▆▇█"
# Finds the runs of one letter in a row of parts; see `_column`.
_RUNS = re.compile("b+|f+|o+|m+|t+")


class Bars(NamedTuple):
    values: Sequence[float | None]
    """One for each column, or None for a gap."""
    colour: str


class Label(NamedTuple):
    first_column: int
    text: str
    style: str = "dim"

    @property
    def end(self) -> int:
        return self.first_column + len(self.text)


def meter(level_dbfs: float, width: int, colour: str) -> Row:
    """A horizontal bar and its figure, `width` cells in all."""
    cells = max(width - _FIGURE_WIDTH, 1)
    filled = round(cells * min(max(1 - level_dbfs / _METER_FLOOR_DBFS, 0), 1))
    figure = level_text(level_dbfs).rjust(_FIGURE_WIDTH)
    return [("▇" * filled, colour), ("·" * (cells - filled), "grey35"), (figure, "")]


def level_text(level_dbfs: float) -> str:
    return "silent" if level_dbfs <= _SILENT_DBFS else f"{level_dbfs:.0f} dBFS"


def graph_columns(width: int) -> int:
    """How many values fit a graph that is `width` cells wide."""
    return max(width - _SCALE_WIDTH, 1)


def bar_graph(
    back: Bars,
    front: Bars | None,
    scale: tuple[float, float],
    rows: int,
    *,
    marks: Collection[int] = (),
    thresholds: Sequence[float | None] | None = None,
) -> list[Row]:
    """Bars with `front` over `back`, beside a scale that runs from its first value up to its second.

    Behind the bars runs a vertical line in each column of `marks`, and a horizontal one at `thresholds`.
    """
    low, high = scale
    eighths_per_unit = 8 * rows / (high - low)

    def heights(values: Sequence[float | None] | None) -> list[int]:
        """In eighths of a row. A value at or under the floor keeps a sliver, to tell it from a gap."""
        if values is None:
            return [0] * len(back.values)
        return [0 if value is None else max(round((value - low) * eighths_per_unit), 1) for value in values]

    all_heights = zip(
        heights(back.values), heights(front.values if front else None), heights(thresholds), strict=True
    )
    columns = [_column(*each, index in marks, rows) for index, each in enumerate(all_heights)]
    # All columns end to end, so that a slice with a step of `rows` is a row.
    characters, parts = ("".join(strings) for strings in zip(*columns, strict=True))
    styles = {"b": back.colour, "m": MARK_STYLE, "t": "dim"}
    if front:
        styles |= {"f": front.colour, "o": f"{front.colour} on {back.colour}"}
    numbers = {0: low, rows - 1: high}
    if rows >= 5:  # Room for a third number, with a row free on each side.
        numbers[rows // 2] = low + (high - low) * (rows // 2 + 0.5) / rows
    graph = []
    for row in reversed(range(rows)):
        text, number = characters[row::rows], f"{numbers[row]:4.0f}┤" if row in numbers else "    │"
        # One span for each run of a style keeps the drawing cheap, and so the GIL free for the audio.
        spans = [
            (text[run.start() : run.end()], styles[run[0][0]]) for run in _RUNS.finditer(parts[row::rows])
        ]
        graph.append([(number, "dim"), *spans])
    return graph


def axis(columns: int, labels: Iterable[Sequence[Label]]) -> Row:
    """The line under a graph. Of each group of labels it takes the first that overlaps no earlier one."""
    taken: list[Label] = []

    def is_free(label: Label) -> bool:
        overlaps = any(label.first_column < other.end and other.first_column < label.end for other in taken)
        return label.first_column >= 0 and label.end <= columns and not overlaps

    for choices in labels:
        taken += islice(filter(is_free, choices), 1)
    row, position = [], -_SCALE_WIDTH
    for label in sorted(taken):
        row.append((label.text.rjust(label.end - position), label.style))
        position = label.end
    return row


def axis_ends(columns: int, left: str, right: str) -> list[list[Label]]:
    return [[Label(0, f"{left} ")], [Label(columns - len(right) - 1, f" {right}")]]


@lru_cache(maxsize=2048)  # A graph that scrolls keeps all its columns but one.
def _column(back: int, front: int, threshold: int, is_marked: bool, rows: int) -> tuple[str, str]:
    """A column's characters from the bottom up, for heights in eighths of a row, and what each is part of.

    The parts are b for the back bar, f for the front bar, o for the front over the back, m for a mark and t
    for the threshold. A blank can have any colour, so it is b too.
    """
    if is_marked:
        characters, parts = ["┊"] * rows, ["m"] * rows
    else:
        characters, parts = [" "] * rows, ["b"] * rows
        if threshold:
            characters[(threshold - 1) // 8], parts[(threshold - 1) // 8] = "╌", "t"
    for height, part in ((back, "b"), (front, "f")):
        bar = "█" * (height // 8) + _EIGHTHS[height % 8].strip()
        characters[: len(bar)], parts[: len(bar)] = bar, part * len(bar)
    if front % 8 and back // 8 > front // 8:
        parts[front // 8] = "o"
    return "".join(characters[:rows]), "".join(parts[:rows])
