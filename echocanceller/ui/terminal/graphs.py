"""Meters, bar graphs and their axes, drawn with block characters."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from echocanceller.ui.terminal.rows import Row, Span

MARK_STYLE = "bold white"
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


class Bars(NamedTuple):
    values: Sequence[float | None]
    """One for each column, or None for a gap."""
    colour: str


class Label(NamedTuple):
    first_column: int
    text: str
    style: str = "dim"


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
    gaps = [None] * len(back.values)

    def heights(values: Sequence[float | None]) -> list[int]:
        """In eighths of a row. A value at or under the floor keeps a sliver, to tell it from a gap."""
        eighths = 8 * rows / (high - low)
        return [
            0 if value is None else min(max(round((value - low) * eighths), 1), 8 * rows) for value in values
        ]

    colours = back.colour, front.colour if front else ""
    all_heights = zip(
        heights(back.values),
        heights(front.values if front else gaps),
        heights(thresholds or gaps),
        strict=True,
    )
    columns = [_column(*each, index in marks, rows, colours) for index, each in enumerate(all_heights)]
    numbers = {rows // 2: high - (high - low) * (rows // 2 + 0.5) / rows, 0: high, rows - 1: low}
    return [
        [(f"{numbers[row]:4.0f}┤" if row in numbers else "    │", "dim"), *_joined(cells)]
        for row, cells in enumerate(zip(*columns, strict=True))
    ]


def axis(columns: int, labels: Iterable[Sequence[Label]]) -> Row:
    """The line under a graph. Of each group of labels it takes the first that overlaps no earlier one."""
    cells: list[Span] = [(" ", "")] * columns
    for choices in labels:
        for first, text, style in choices:
            end = first + len(text)
            if first >= 0 and cells[first:end] == [(" ", "")] * len(text):
                cells[first:end] = [(character, style) for character in text]
                break
    return [(" " * _SCALE_WIDTH, ""), *_joined(cells)]


def axis_ends(columns: int, left: str, right: str) -> list[list[Label]]:
    return [[Label(0, f"{left} ")], [Label(columns - len(right) - 1, f" {right}")]]


@lru_cache(maxsize=4096)  # A graph that scrolls keeps all its columns but one.
def _column(
    back_eighths: int,
    front_eighths: int,
    threshold_eighths: int,
    is_marked: bool,
    rows: int,
    colours: tuple[str, str],
) -> tuple[Span, ...]:
    """Its cells from the top down."""
    back_colour, front_colour = colours
    cells = []
    for floor in reversed(range(0, 8 * rows, 8)):
        back, front = (min(max(height - floor, 0), 8) for height in (back_eighths, front_eighths))
        if 0 < front < back == 8:
            cells.append((_EIGHTHS[front], f"{front_colour} on {back_colour}"))
        elif front or back:
            cells.append((_EIGHTHS[max(front, back)], front_colour if front else back_colour))
        elif is_marked:
            cells.append(("┊", MARK_STYLE))
        else:
            cells.append(("╌", "dim") if floor < threshold_eighths <= floor + 8 else (" ", back_colour))
    return tuple(cells)


def _joined(cells: Iterable[Span]) -> Row:
    """One span for each run of a style keeps the drawing cheap, and so the GIL free for the audio."""
    return [("".join([text for text, _ in run]), style) for style, run in groupby(cells, itemgetter(1))]
