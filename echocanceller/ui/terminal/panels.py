"""The dashboard's panels. Each function gives the rows of one, at the width and height asked for."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from echocanceller.config.schema import Values, value_text
from echocanceller.engine.dsp.decibels import powers_db
from echocanceller.engine.snapshot import Spectra
from echocanceller.engine.stats import Stats, TalkState
from echocanceller.ui.terminal.graphs import (
    MARK_STYLE,
    Bars,
    Label,
    axis,
    axis_ends,
    bar_graph,
    graph_columns,
    level_text,
    meter,
)
from echocanceller.ui.terminal.history import COLUMN_S, Column, Trend
from echocanceller.ui.terminal.rows import FRAME_WIDTH, Row, panel
from echocanceller.ui.terminal.view import View, rounded

FAR_COLOUR = "deep_sky_blue1"
MIC_COLOUR = "gold1"
OUT_COLOUR = "spring_green3"
ECHO_COLOUR = "orchid"
FILTER_COLOUR = "dodger_blue2"

# The height of the levels and of the timing: five rows and the borders.
METERS_HEIGHT = 7
# The rows that a graph's panel needs besides the bars: two borders, the legend and the axis.
_AROUND_BARS = 4
# How far under its strongest arrival the echo path is drawn.
_PATH_RANGE_DB = 60
# An echo path whose gain is nowhere above this has not been learned.
_NO_PATH_DB = -100
# From inaudible to as loud as speech.
_RESIDUAL_SCALE_DBFS = (-100, -20)
# For the power in one bin of about 33 Hz: from a quiet room's noise to the harmonics of loud speech.
_SPECTRUM_SCALE_DBFS = (-100, -20)
# The spectrum starts here, and ends at the Nyquist frequency.
_LOWEST_HZ = 100

_TALK_BADGES = {
    TalkState.SILENCE: (" silence ", "grey70 on grey23"),
    TalkState.FAR: (" far end ", f"bold black on {FAR_COLOUR}"),
    TalkState.NEAR: (" near end ", f"bold black on {MIC_COLOUR}"),
    TalkState.BOTH: (" both ends ", f"bold black on {ECHO_COLOUR}"),
}


def levels(stats: Stats, width: int) -> list[Row]:
    rows = [
        [(f"{name:11}", ""), *meter(level_dbfs, width - FRAME_WIDTH - 11, colour)]
        for name, level_dbfs, colour in (
            ("Far end", stats.reference_dbfs, FAR_COLOUR),
            ("Microphone", stats.mic_dbfs, MIC_COLOUR),
            ("Output", stats.out_dbfs, OUT_COLOUR),
            ("Echo left", stats.residual_echo_dbfs, ECHO_COLOUR),
        )
    ]
    rows.append([(f"{'Talking':11}", ""), _TALK_BADGES[stats.talk_state]])
    return panel("Levels", rows, width, METERS_HEIGHT)


def timing(view: View, width: int) -> list[Row]:
    found = view.stats.delay_ms is not None
    values = (
        ("Echo delay", rounded(view.stats.delay_ms, "ms") if found else "searching", ""),
        ("Clock drift", rounded(view.stats.drift_ppm if found else None, "ppm"), ""),
        ("CPU load", "–" if view.load is None else f"{view.load:.1%}", ""),
        ("Latency", rounded(view.latency_ms, "ms"), ""),
        ("Dropouts", "–" if view.dropouts is None else str(view.dropouts), "red1" if view.dropouts else ""),
    )
    room = width - FRAME_WIDTH - 12
    rows = [[(f"{name:12}", ""), (value.rjust(room), f"bold {style}")] for name, value, style in values]
    return panel("Timing", rows, width, METERS_HEIGHT)


def erle(trend: Trend, width: int, height: int) -> list[Row]:
    shown = _newest_columns(trend, width)
    total, alone = [column.erle_db for column in shown], [column.filter_erle_db for column in shown]
    high_db = max(20 * math.ceil(max(value or 0 for value in total + alone) / 20), 40)
    legend = [
        *_legend(OUT_COLOUR, "in total", f"{rounded(trend.stats.erle_db, 'dB'):8}"),
        *_legend(FILTER_COLOUR, "filter alone", rounded(trend.stats.filter_erle_db, "dB")),
    ]
    bars = Bars(total, OUT_COLOUR), Bars(alone, FILTER_COLOUR)
    graph = bar_graph(*bars, (0, high_db), height - _AROUND_BARS, marks=_marks(shown))
    return panel(
        "Echo removed (ERLE)", [legend, *graph, _time_axis(shown, names_changes=True)], width, height
    )


def double_talk(trend: Trend, width: int, height: int) -> list[Row]:
    """Two graphs in percent. A bar of the upper one is coloured where it passes the threshold."""
    shown, stats = _newest_columns(trend, width), trend.stats
    marks, rows = _marks(shown), height - _AROUND_BARS - 1
    near = [_percent(column.near_probability) for column in shown]
    thresholds = [_percent(column.near_threshold) for column in shown]
    passing = [
        value if (value or 0) > (limit or 0) else None for value, limit in zip(near, thresholds, strict=True)
    ]
    adaptation = [_percent(column.adaptation) for column in shown]
    body = [
        [
            *_legend(MIC_COLOUR, "near speech", f"{stats.near_probability:<6.0%}"),
            ("╌", "dim"),
            (" threshold ", ""),
            ("–" if thresholds[-1] is None else f"{thresholds[-1]:.0f}%", "bold"),
        ],
        *bar_graph(
            Bars(near, "grey50"),
            Bars(passing, MIC_COLOUR),
            (0, 100),
            rows - rows * 2 // 5,
            marks=marks,
            thresholds=thresholds,
        ),
        [*_legend(FILTER_COLOUR, "adaptation", f"{stats.adaptation:.0%}"), (" of the filter's step", "")],
        *bar_graph(Bars(adaptation, FILTER_COLOUR), None, (0, 100), rows * 2 // 5, marks=marks),
        _time_axis(shown),
    ]
    return panel("Double talk", body, width, height)


def residual_echo(trend: Trend, width: int, height: int) -> list[Row]:
    shown = _newest_columns(trend, width)
    bars = Bars([column.residual_echo_dbfs for column in shown], ECHO_COLOUR)
    graph = bar_graph(bars, None, _RESIDUAL_SCALE_DBFS, height - _AROUND_BARS, marks=_marks(shown))
    legend = _legend(ECHO_COLOUR, "in the output", level_text(trend.stats.residual_echo_dbfs))
    return panel("Echo left", [legend, *graph, _time_axis(shown)], width, height)


def echo_path(stats: Stats, width: int, height: int) -> list[Row]:
    path_db = stats.echo_path_db
    if not path_db or max(path_db) <= _NO_PATH_DB:
        return panel("Echo path", [[("Nothing learned yet.", "dim")]], width, height)
    columns = graph_columns(width - FRAME_WIDTH)
    edges = [column * len(path_db) // columns for column in range(columns + 1)]
    peaks_db = [max(path_db[start : max(stop, start + 1)]) for start, stop in pairwise(edges)]
    high_db = 10 * math.ceil(max(path_db) / 10)
    scale = high_db - _PATH_RANGE_DB, high_db
    graph = bar_graph(Bars(peaks_db, ECHO_COLOUR), None, scale, height - _AROUND_BARS)
    end_ms = stats.echo_path_start_ms + len(path_db) * stats.echo_path_step_ms
    ends = axis_ends(columns, rounded(stats.echo_path_start_ms, "ms"), rounded(end_ms, "ms"))
    legend = [
        ("RT60 ", ""),
        ("–" if stats.reverberation_time_s is None else f"{stats.reverberation_time_s:.1f} s", "bold"),
        ("  tail ", ""),
        (rounded(stats.tail_ms, "ms"), "bold"),
    ]
    return panel("Echo path", [legend, *graph, axis(columns, ends)], width, height)


def spectrum(frames: Sequence[Spectra], width: int, height: int) -> list[Row]:
    """On a logarithmic axis of frequency. A column is the mean power of its bins in all the frames."""
    if not frames:
        return panel("Spectrum (dBFS)", [], width, height)
    columns, bin_hz, bins = graph_columns(width - FRAME_WIDTH), frames[0].bin_hz, len(frames[0].mic)
    powers = np.square(np.abs([(frame.mic, frame.out) for frame in frames])).sum(axis=0) / len(frames)
    highest_hz = bin_hz * bins
    ratio = highest_hz / _LOWEST_HZ
    first_bins = np.rint(_LOWEST_HZ * ratio ** (np.arange(columns) / columns) / bin_hz).astype(int)
    # Where two columns start at the same bin, `reduceat` gives the first of them that one bin.
    counts = np.maximum(np.diff(first_bins, append=bins), 1)
    mic_dbfs, out_dbfs = powers_db(np.add.reduceat(powers, first_bins, axis=1) / counts).tolist()
    bars = Bars(mic_dbfs, MIC_COLOUR), Bars(out_dbfs, OUT_COLOUR)
    graph = bar_graph(*bars, _SPECTRUM_SCALE_DBFS, height - _AROUND_BARS)
    labels = axis_ends(columns, f"{_LOWEST_HZ} Hz", f"{highest_hz / 1000:.0f} kHz")
    labels.append([Label(int(columns * math.log(1000 / _LOWEST_HZ, ratio)), "╵1 kHz")])
    legend = [*_legend(MIC_COLOUR, "before", "  "), *_legend(OUT_COLOUR, "after", "")]
    return panel("Spectrum (dBFS)", [legend, *graph, axis(columns, labels)], width, height)


def _legend(colour: str, name: str, value: str) -> Row:
    return [("■", colour), (f" {name} ", ""), (value, "bold")]


def _percent(fraction: float | None) -> float | None:
    return None if fraction is None else 100 * fraction


def _newest_columns(trend: Trend, width: int) -> list[Column]:
    """As many as fill a panel of this width, with gaps for the time before the start."""
    count = graph_columns(width - FRAME_WIDTH)
    return [Column()] * (count - len(trend.columns)) + list(trend.columns[-count:])


def _marks(shown: list[Column]) -> set[int]:
    return {index for index, column in enumerate(shown) if column.changes}


def _time_axis(shown: list[Column], names_changes: bool = False) -> Row:
    """A ▲ stands under each change of the settings. Its name is beside it, if there is room."""
    changed = sorted(_marks(shown), reverse=True)
    labels = [[Label(index, "▲", MARK_STYLE)] for index in changed]
    if names_changes:
        for index in changed:
            name = _change_name(shown[index].changes)
            labels.append(
                [
                    Label(index - len(name) - 1, f" {name}", MARK_STYLE),
                    Label(index + 1, f"{name} ", MARK_STYLE),
                ]
            )
    return axis(len(shown), labels + axis_ends(len(shown), f"{len(shown) * COLUMN_S:.0f} s ago", "now"))


def _change_name(changes: Values) -> str:
    """As short as stays clear: "nlms", "suppressor off", "step 0.2", or for two changes "step 0.2 +1"."""
    (key, value), *others = changes.items()
    section, _, name = key.rpartition(".")
    short_forms = {"algorithm": str(value), "enabled": f"{section} {'on' if value else 'off'}"}
    return short_forms.get(name, f"{name} {value_text(value)}") + (f" +{len(others)}" if others else "")
