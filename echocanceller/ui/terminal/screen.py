"""Lays one frame of the dashboard out on a terminal of a given size."""

import math
import textwrap
from functools import lru_cache
from itertools import pairwise

from echocanceller.engine.stats import Stats, TalkState
from echocanceller.ui.terminal.graphs import bar_graph, graph_columns, meter
from echocanceller.ui.terminal.messages import plain
from echocanceller.ui.terminal.rows import FRAME_WIDTH, Row, fit, panel, side_by_side
from echocanceller.ui.terminal.view import HISTORY_STEP_S, Trend, View, clock, figure, tone_list

_FAR, _MIC, _OUT, _RESIDUAL = "deep_sky_blue1", "gold1", "spring_green3", "orchid"
_TOTAL, _FILTER = "spring_green3", "dodger_blue2"
_TALK = {
    TalkState.SILENCE: (" silence ", "grey70 on grey23"),
    TalkState.FAR: (" far end ", f"bold black on {_FAR}"),
    TalkState.NEAR: (" near end ", f"bold black on {_MIC}"),
    TalkState.BOTH: (" both ends ", f"bold black on {_RESIDUAL}"),
}
_LEAST_LEFT, _LEAST_RIGHT = 30, 30
_TOP_ROWS = 7
_MESSAGE_ROWS = 3
_PATH_RANGE_DB = 60


def draw(view: View, width: int, height: int) -> list[Row]:
    """Exactly `height` rows of `width` cells. A terminal that is too small gets the top left corner."""
    right = max(width * 3 // 8, _LEAST_RIGHT)
    left = max(width - right, _LEAST_LEFT)
    messages = _messages(view, width, most_rows=max(height - _TOP_ROWS - 9, _MESSAGE_ROWS))
    graph_rows = max(height - _TOP_ROWS - len(messages) - 3, 5)
    panels = side_by_side(_levels(view.stats, left), _timing(view, right))
    if view.overlay:
        keys = [[(f"{key:>5}  ", "bold"), (words, "")] for key, words in view.overlay]
        panels += panel("Keys", keys, left + right, graph_rows)
    else:
        panels += _graphs(view.trend, left, right, graph_rows)
    if left + right > width:
        panels = [fit(row, width) for row in panels]
    return [*_header(view, width), *panels, *messages, _footer(tuple(view.footer), width)][:height]


def _header(view: View, width: int) -> list[Row]:
    end = [span for badge in view.badges for span in ((f" {badge} ", "bold white on red3"), (" ", ""))]
    end.append((f"{clock(view.stats.time_s)} ", ""))
    start = [(" echocanceller ", f"bold black on {_OUT}"), (f" {plain(view.title)}", "bold")]
    room = max(width - sum(len(text) for text, _ in end), 0)
    return [fit(fit(start, room) + end, width), _line(view.subtitle, "dim", width)]


@lru_cache(maxsize=32)
def _line(words: str, style: str, width: int) -> Row:
    return fit([(f" {plain(words)}", style)], width)


@lru_cache(maxsize=1)
def _footer(keys: tuple[tuple[str, str], ...], width: int) -> Row:
    return fit([span for key, words in keys for span in ((f" {key}", "bold"), (f" {words} ", "dim"))], width)


def _levels(stats: Stats, width: int) -> list[Row]:
    rows = [
        [(f"{name:11}", ""), *meter(level_dbfs, width - FRAME_WIDTH - 11, colour)]
        for name, level_dbfs, colour in (
            ("Far end", stats.reference_dbfs, _FAR),
            ("Microphone", stats.mic_dbfs, _MIC),
            ("Output", stats.out_dbfs, _OUT),
            ("Echo left", stats.residual_echo_dbfs, _RESIDUAL),
        )
    ]
    rows.append([(f"{'Talking':11}", ""), _TALK[stats.talk_state]])
    return panel("Levels", rows, width, _TOP_ROWS)


def _timing(view: View, width: int) -> list[Row]:
    found = view.stats.delay_ms is not None
    values = (
        ("Echo delay", figure(view.stats.delay_ms, "ms") if found else "searching", ""),
        ("Clock drift", figure(view.stats.drift_ppm if found else None, "ppm"), ""),
        ("CPU load", "–" if view.load is None else f"{view.load:.1%}", ""),
        ("Latency", figure(view.latency_ms, "ms"), ""),
        ("Dropouts", "–" if view.dropouts is None else str(view.dropouts), "red1" if view.dropouts else ""),
    )
    room = width - FRAME_WIDTH - 12
    rows = [[(f"{name:12}", ""), (value.rjust(room), f"bold {style}")] for name, value, style in values]
    return panel("Timing", rows, width, _TOP_ROWS)


@lru_cache(maxsize=1)
def _graphs(trend: Trend, left: int, right: int, height: int) -> list[Row]:
    return side_by_side(_erle(trend, left, height), _echo_path(trend.stats, right, height))


def _erle(trend: Trend, width: int, height: int) -> list[Row]:
    columns = graph_columns(width - FRAME_WIDTH)
    shown = [(None, None)] * (columns - len(trend.history)) + list(trend.history[-columns:])
    total, alone = [pair[0] for pair in shown], [pair[1] for pair in shown]
    high_db = max(20 * math.ceil(max(value or 0 for value in total + alone) / 20), 40)
    legend = [
        ("■", _TOTAL),
        (" in total ", ""),
        (f"{figure(trend.stats.erle_db, 'dB'):8}", "bold"),
        ("■", _FILTER),
        (" filter alone ", ""),
        (figure(trend.stats.filter_erle_db, "dB"), "bold"),
    ]
    ends = (f"{columns * HISTORY_STEP_S:.0f} s ago", "now")
    graph = bar_graph((total, _TOTAL), (alone, _FILTER), 0, high_db, height - 4, ends)
    return panel("Echo removed (ERLE)", [legend, *graph], width, height)


def _echo_path(stats: Stats, width: int, height: int) -> list[Row]:
    path_db = stats.echo_path_db
    if not path_db or max(path_db) <= -100:
        return panel("Echo path", [[("Nothing learned yet.", "dim")]], width, height)
    columns = graph_columns(width - FRAME_WIDTH)
    edges = [column * len(path_db) // columns for column in range(columns + 1)]
    peaks_db = [max(path_db[start : max(stop, start + 1)]) for start, stop in pairwise(edges)]
    high_db = 10 * math.ceil(max(path_db) / 10)
    end_ms = stats.echo_path_start_ms + len(path_db) * stats.echo_path_step_ms
    ends = (figure(stats.echo_path_start_ms, "ms"), figure(end_ms, "ms"))
    graph = bar_graph((peaks_db, _RESIDUAL), None, high_db - _PATH_RANGE_DB, high_db, height - 4, ends)
    legend = [
        ("RT60 ", ""),
        ("–" if stats.reverberation_time_s is None else f"{stats.reverberation_time_s:.1f} s", "bold"),
        ("  tail ", ""),
        (figure(stats.tail_ms, "ms"), "bold"),
    ]
    return panel("Echo path", [legend, *graph], width, height)


def _messages(view: View, width: int, most_rows: int) -> list[Row]:
    """Problems first, since a long one takes its rows from what follows and from the graphs."""
    messages = [
        *(("✗", words, "bold red1") for words in view.problems),
        *([("›", view.caption, "bold")] if view.caption else []),
        *(("!", words, "gold1") for words in view.warnings),
        *(("·", words, "dim") for words in view.states),
        *([("~", f"Removing tones: {tone_list(view.stats)}", _FILTER)] if view.stats.tones else []),
    ]
    rows = [row for message in messages for row in _wrapped(*message, width)]
    return rows[:most_rows] + [_line("", "", width)] * (_MESSAGE_ROWS - len(rows))


@lru_cache(maxsize=16)
def _wrapped(mark: str, words: str, style: str, width: int) -> list[Row]:
    lines = [line for part in words.splitlines() for line in textwrap.wrap(part, max(width - 4, 10))]
    return [_line(f"{' ' if index else mark} {line}", style, width) for index, line in enumerate(lines)]
