"""Lays one frame of the dashboard out on a terminal of a given size."""

from functools import lru_cache

from rich.console import Console
from rich.text import Text

from echocanceller.config.cautions import TALK_STATE_KEYS, why_ignored
from echocanceller.config.schema import value_text, values_of
from echocanceller.config.settings import Config
from echocanceller.ui.terminal import panels
from echocanceller.ui.terminal.history import Trend
from echocanceller.ui.terminal.messages import plain
from echocanceller.ui.terminal.rows import Row, fit, panel, side_by_side
from echocanceller.ui.terminal.summary import clock
from echocanceller.ui.terminal.view import View, channel_list, tone_list

_BRAND = " echocanceller "
# The narrowest that a column of panels gets.
_LEAST_PANEL_WIDTH = 30
# The lowest that the graphs get, when the text takes their rows.
_LEAST_GRAPH_ROWS = 6
# The header and the messages take at least this many rows together, so that a short message moves nothing.
_USUAL_TEXT_ROWS = 5
# A subtitle that is longer than this is cut off.
_MOST_SUBTITLE_ROWS = 3
# With this many rows for graphs, the double talk and the spectrum are shown too.
_ROWS_FOR_DOUBLE_TALK = 20
# With this many, so is the echo that is left.
_ROWS_FOR_RESIDUAL_ECHO = 28


def draw(view: View, width: int, height: int) -> list[Row]:
    """Exactly `height` rows of `width` cells. A terminal that is too small gets the top left corner."""
    right = max(width * 3 // 8, _LEAST_PANEL_WIDTH)
    left = max(width - right, _LEAST_PANEL_WIDTH)
    header, messages = _header(view, width), _messages(view, width)
    free_rows = height - len(header) - panels.METERS_HEIGHT - 1
    message_rows = min(
        max(len(messages), _USUAL_TEXT_ROWS - len(header), 1), max(free_rows - _LEAST_GRAPH_ROWS, 1)
    )
    messages = [*messages, *[fit([], width)] * message_rows][:message_rows]
    graph_rows = max(free_rows - message_rows, _LEAST_GRAPH_ROWS)
    body = side_by_side(panels.levels(view.stats, left), panels.timing(view, right))
    if view.overlay:
        keys = [[(f"{key:>3}  ", "bold"), (words, "")] for key, words in view.overlay]
        if len(keys) + 2 > graph_rows:  # With their borders they do not fit, so they cover the meters too.
            body, graph_rows = [], graph_rows + len(body)
        body += panel("Keys", keys, left + right, graph_rows)
    else:
        body += _graphs(view.trend, left, right, graph_rows)
    if left + right > width:
        body = [fit(row, width) for row in body]
    return [*header, *body, *messages, _footer(tuple(view.footer), width)][:height]


@lru_cache(maxsize=1)
def _graphs(trend: Trend, left: int, right: int, height: int) -> list[Row]:
    """The graphs over time share the left column, so that their moments line up."""
    residual_rows = height // 4 if height >= _ROWS_FOR_RESIDUAL_ECHO else 0
    talk_rows = (height - residual_rows) * 11 // 20 if height >= _ROWS_FOR_DOUBLE_TALK else 0
    erle_rows = height - residual_rows - talk_rows
    over_time, others = panels.erle(trend, left, erle_rows), panels.echo_path(trend.stats, right, erle_rows)
    if talk_rows:
        over_time += panels.double_talk(trend, left, talk_rows)
        others += panels.spectrum(trend.spectra, right, height - erle_rows)
    if residual_rows:
        over_time += panels.residual_echo(trend, left, residual_rows)
    return side_by_side(over_time, others)


def _header(view: View, width: int) -> list[Row]:
    end = [span for badge in view.badges for span in ((f" {badge} ", "bold white on red3"), (" ", ""))]
    end.append((f"{clock(view.stats.time_s)} ", ""))
    room = max(width - sum(len(text) for text, _ in end), 0)
    title, *more_title = _lines(view.title, room - len(_BRAND) - 2) or [""]
    start = [(_BRAND, f"bold black on {panels.OUT_COLOUR}"), (f" {title}", "bold")]
    return [
        fit(fit(start, room) + end, width),
        *_paragraph(" ", " ".join(more_title), "bold", width),
        *_paragraph(" ", view.subtitle, "dim", width)[:_MOST_SUBTITLE_ROWS],
        *_filter_settings(view.config, width),
    ]


@lru_cache(maxsize=1)
def _filter_settings(config: Config, width: int) -> list[Row]:
    """The settings that the running filter uses, under the names that a file gives them."""
    rows: list[Row] = [[(" filter:", "dim")]]
    for key, value in values_of(config).items():
        is_filters = key.startswith(("filter.", "double_talk.")) and key not in TALK_STATE_KEYS
        if is_filters and key != "filter.algorithm" and not why_ignored(key, config):
            spans = [(f" {key.rpartition('.')[2]} ", "dim"), (f"{value_text(value)} ", "bold")]
            if sum(len(text) for text, _ in rows[-1] + spans) > width:
                rows.append([(" " * len(" filter:"), "")])
            rows[-1] += spans
    return [fit(row, width) for row in rows]


def _messages(view: View, width: int) -> list[Row]:
    """Problems first, since a long one takes its rows from what follows and from the graphs."""
    stats = view.stats
    messages = [
        *((" ✗ ", words, "bold red1") for words in view.problems),
        (" › ", view.caption, "bold"),
        (" ! ", stats.problem.message if stats.problem else "", "gold1"),
        (" · ", view.remark, "dim"),
        (" · ", f"Microphone: {channels}" if (channels := channel_list(stats)) else "", panels.MIC_COLOUR),
        (" ~ ", f"Removing tones: {tone_list(stats)}" if stats.tones else "", panels.FILTER_COLOUR),
    ]
    return [row for message in messages for row in _paragraph(*message, width)]


@lru_cache(maxsize=1)
def _footer(keys: tuple[tuple[str, str], ...], width: int) -> Row:
    return fit([span for key, words in keys for span in ((f" {key}", "bold"), (f" {words} ", "dim"))], width)


@lru_cache(maxsize=32)
def _paragraph(bullet: str, words: str, style: str, width: int) -> list[Row]:
    """No rows for no words."""
    lines = _lines(words, width - len(bullet) - 1)
    indent = " " * len(bullet)
    return [fit([((indent if index else bullet) + line, style)], width) for index, line in enumerate(lines)]


@lru_cache(maxsize=32)
def _lines(words: str, width: int) -> list[str]:
    """Wrapped by cells, since the name of a device or a file may have wide characters."""
    text = Text("\n".join(map(plain, words.splitlines())))
    return [line.plain.rstrip() for line in text.wrap(Console(), max(width, 10))] if words else []
