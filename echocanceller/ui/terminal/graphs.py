"""Meters and bar graphs drawn with block characters."""

from collections.abc import Sequence

from echocanceller.ui.terminal.rows import Row

METER_FLOOR_DBFS = -80.0
_RISING = " ▁▂▃▄▅▆▇█"
_AXIS_WIDTH = 4

Series = tuple[Sequence[float | None], str]
"""A value for each column, or None for a gap, and a colour."""


def meter(level_dbfs: float, width: int, colour: str) -> Row:
    """A horizontal bar and its figure, `width` cells in all."""
    cells = max(width - 9, 1)
    filled = round(cells * min(max(1 - level_dbfs / METER_FLOOR_DBFS, 0), 1))
    figure = "silent" if level_dbfs <= -119 else f"{level_dbfs:.0f} dBFS"
    return [("▇" * filled, colour), ("·" * (cells - filled), "grey35"), (f"{figure:>9}", "")]


def graph_columns(width: int) -> int:
    """How many values fit a graph that is `width` cells wide."""
    return max(width - _AXIS_WIDTH, 1)


def bar_graph(
    back: Series, front: Series | None, low: float, high: float, rows: int, ends: tuple[str, str]
) -> list[Row]:
    """Columns on a scale from `low` to `high`, `front` over `back`, above a line that names the ends."""

    def eighths(value: float | None) -> int:
        # A value at or under the floor keeps a sliver, to tell it from a gap.
        return 0 if value is None else max(round((value - low) / (high - low) * rows * 8), 1)

    behind = [eighths(value) for value in back[0]]
    before = [eighths(value) for value in front[0]] if front else [0] * len(behind)
    front_colour = front[1] if front else ""
    graph = []
    for row in reversed(range(rows)):
        label = {rows // 2: low + (high - low) * (rows // 2 + 0.5) / rows, 0: low, rows - 1: high}.get(row)
        spans = [("   │" if label is None else f"{label:3.0f}┤", "dim")]
        run, run_style = "", ""
        for back_height, front_height in zip(behind, before, strict=True):
            if back_height <= 8 * row >= front_height and " on " not in run_style:
                run += " "
                continue
            cell, style = _cell(back_height - 8 * row, front_height - 8 * row, back[1], front_colour)
            # One span for each run of a style keeps the drawing cheap, and so the GIL free for the audio.
            if style != run_style:
                spans.append((run, run_style))
                run, run_style = "", style
            run += cell
        graph.append([*spans, (run, run_style)])
    return [*graph, [(" " * _AXIS_WIDTH + ends[0] + ends[1].rjust(len(behind) - len(ends[0])), "dim")]]


def _cell(back_eighths: int, front_eighths: int, back_colour: str, front_colour: str) -> tuple[str, str]:
    if front_eighths >= 8:
        return "█", front_colour
    if front_eighths > 0 and back_eighths >= 8:
        return _RISING[front_eighths], f"{front_colour} on {back_colour}"
    if front_eighths > 0:
        return _RISING[max(front_eighths, back_eighths)], front_colour
    return _RISING[min(max(back_eighths, 0), 8)], back_colour
