"""The figure of one run: spectrograms, levels, ERLE, double talk, delay and drift, and the echo path."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from echocanceller.engine.stats import Stats, TalkState
from echocanceller.offline.plot_data import PlotData
from echocanceller.ui.report.figures import (
    BLUE,
    DRAWING,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    literal,
    style,
)

# The edges of the plots over time, as fractions of the figure. The report puts its cursor over them.
LEFT = 0.07
RIGHT = 0.92
TOP = 0.962
TIME_BOTTOM = 0.185
# The colour behind the plots while someone talks, and its name in the legend.
_SHADES = {
    TalkState.FAR: (SKY, "far end talks"),
    TalkState.NEAR: (GREEN, "near end"),
    TalkState.BOTH: (ORANGE, "both"),
}
# Faint enough for the lines to show through.
_SHADE_ALPHA = 0.2
# How far under the microphone's loudest the spectrograms turn black.
_SPECTROGRAM_RANGE_DB = 80


def replay_figure(plot_data: PlotData, title: str, near_threshold: float) -> Figure:
    with DRAWING:
        figure = Figure(figsize=(12, 16))
        figure.suptitle(literal(title), x=LEFT, y=0.992, ha="left", fontweight="bold")
        layout = {"left": LEFT, "right": RIGHT, "top": TOP, "bottom": TIME_BOTTOM, "hspace": 0.33}
        before, after, levels, erle, near, adaptation, delay = figure.subplots(
            7, sharex=True, height_ratios=(3, 3, 3, 3, 2, 1.5, 2), gridspec_kw=layout
        )
        _spectrograms(figure, before, after, plot_data)
        _levels(levels, plot_data)
        _erle(erle, plot_data)
        _double_talk(near, adaptation, plot_data, near_threshold)
        _delay(delay, plot_data)
        delay.set(xlim=(0, plot_data.duration_s), xlabel="Time (s)")
        _echo_path(figure.add_axes((LEFT, 0.037, RIGHT - LEFT, 0.09)), plot_data.last_stats)
    return figure


def _spectrograms(figure: Figure, before: Axes, after: Axes, plot_data: PlotData) -> None:
    mic, out = (plot_data.spectrograms[name].dbfs for name in ("mic", "out"))
    top_db = max(float(np.percentile(mic, 99.9)), -60) if mic.size else 0
    extent = (0, plot_data.duration_s, 0, plot_data.sample_rate / 2000)
    for axes, levels, name in ((before, mic, "Before: the microphone"), (after, out, "After: the output")):
        image = axes.imshow(
            levels.T if levels.size else [[np.nan]],
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="magma",
            vmin=top_db - _SPECTROGRAM_RANGE_DB,
            vmax=top_db,
            interpolation_stage="data",
        )
        axes.set_title(name, loc="left")
        axes.set_ylabel("kHz")
    bottom = after.get_position().y0
    figure.colorbar(image, figure.add_axes((RIGHT + 0.01, bottom, 0.012, TOP - bottom)), label="dBFS")


def _levels(axes: Axes, plot_data: PlotData) -> None:
    time_s = plot_data.series("time_s")
    for name, label, colour in (
        ("reference", "reference", GREY),
        ("mic", "microphone", RED),
        ("out", "output", BLUE),
    ):
        axes.plot(time_s, plot_data.series(f"{name}_dbfs"), color=colour, linewidth=1, label=label)
    axes.set_ylim(-100, 0)
    _label_axes(axes, "Levels", "dBFS", _shade(axes, plot_data))


def _erle(axes: Axes, plot_data: PlotData) -> None:
    time_s = plot_data.series("time_s")
    for name, label, colour in (("erle_db", "total", BLUE), ("filter_erle_db", "filter alone", PURPLE)):
        axes.plot(
            time_s, plot_data.series(name), ".-", color=colour, linewidth=1.4, markersize=2, label=label
        )
    low_db, high_db = axes.get_ylim()
    axes.set_ylim(min(low_db, 0), max(high_db, 10))
    if np.isnan(plot_data.series("erle_db")).all():
        _show_note(axes, "No echo was found, or the far end never talked alone")
    _shade(axes, plot_data)
    _label_axes(axes, "Echo removed (ERLE), while no near voice is heard", "dB")


def _double_talk(near: Axes, adaptation: Axes, plot_data: PlotData, threshold: float) -> None:
    time_s = plot_data.series("time_s")
    near.plot(time_s, 100 * plot_data.series("near_probability"), color=RED, linewidth=1, label="probability")
    near.axhline(100 * threshold, color=GREY, linestyle="--", linewidth=1, label="threshold")
    adaptation.fill_between(time_s, 100 * plot_data.series("adaptation"), color=PURPLE, linewidth=0, zorder=2)
    for axes, title in (
        (near, "Double talk: near speech"),
        (adaptation, "Adaptation: how much of its step the filter takes"),
    ):
        axes.set_ylim(0, 104)
        _shade(axes, plot_data)
        _label_axes(axes, title, "%")


def _delay(axes: Axes, plot_data: PlotData) -> None:
    time_s, drift = plot_data.series("time_s"), axes.twinx()
    for target, name, colour, least_span in ((axes, "delay_ms", BLUE, 10), (drift, "drift_ppm", ORANGE, 50)):
        target.plot(time_s, plot_data.series(name), color=colour, label=name.partition("_")[0])
        low, high = target.get_ylim()
        # A least span keeps jitter from filling the plot. Unequal padding keeps two flat lines apart.
        padding = max(least_span - (high - low), 0)
        below = 0.65 if target is axes else 0.35
        target.set_ylim(low - below * padding, high + (1 - below) * padding)
    drift.set_ylabel("ppm")
    drift.spines["top"].set_visible(False)
    if np.isnan(plot_data.series("delay_ms")).all():
        _show_note(axes, "No echo found")
    _label_axes(axes, "Delay of the echo, and clock drift", "ms", drift.get_legend_handles_labels()[0])


def _echo_path(axes: Axes, stats: Stats) -> None:
    gain_db = np.array(stats.echo_path_db)
    time_ms = stats.echo_path_start_ms + stats.echo_path_step_ms * np.arange(len(gain_db))
    if len(gain_db) > 1:
        floor_db = max(gain_db.min() - 5, gain_db.max() - 70)
        axes.fill_between(time_ms, floor_db, np.maximum(gain_db, floor_db), color=BLUE, alpha=0.6, step="mid")
        axes.set(xlim=(time_ms[0], time_ms[-1]), ylim=(floor_db, gain_db.max() + 5))
    axes.set_title("The echo path, as learned by the end", loc="left")
    axes.set_xlabel("Time after the reference (ms)")
    style(axes, "Gain (dB)")


def _shade(axes: Axes, plot_data: PlotData) -> list[Artist]:
    """Colours the background by who is talking. Returns the entries for a legend."""
    states = plot_data.talk_states()
    edges_s = np.linspace(0, plot_data.duration_s, len(states) + 1)
    for state, (colour, _) in _SHADES.items():
        changes = np.diff(states == list(TalkState).index(state), prepend=False, append=False)
        spans = [(start, end - start) for start, end in edges_s[changes].reshape(-1, 2)]
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=colour, alpha=_SHADE_ALPHA, lw=0
        )
    return [Patch(color=colour, alpha=_SHADE_ALPHA * 1.5, label=label) for colour, label in _SHADES.values()]


def _label_axes(axes: Axes, title: str, unit: str, more: Sequence[Artist] = ()) -> None:
    axes.set_title(title, loc="left")
    style(axes, unit)
    if handles := [*axes.get_legend_handles_labels()[0], *more]:
        axes.legend(
            handles=handles, ncols=6, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0
        )


def _show_note(axes: Axes, words: str) -> None:
    axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", va="center", color=GREY)
