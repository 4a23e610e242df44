"""The figure of a comparison: echo removed against voice kept, and how each filter learns."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from echocanceller.offline.compare.ranking import Comparison, RankedConfig
from echocanceller.offline.compare.score import ENOUGH_ECHO_DB, score
from echocanceller.offline.steps import STEP_S
from echocanceller.ui.report.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, style
from echocanceller.ui.terminal.ranking import verdict

# The best configs, in order. The rest are grey dots.
_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, "black", GREY)
# Each axis spans at least this, so that a tie looks like one.
_MIN_SPAN_DB = 4.0


def compare_figure(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    trade_off, learning = figure.subplots(1, 2, width_ratios=(4, 3))
    _draw_trade_off(trade_off, comparison)
    _draw_learning(learning, comparison)
    longest = max(len(entry.name) for entry in comparison.ranking)
    figure.legend(
        handles=learning.get_lines(),
        loc="outside lower center",
        ncols=4 if longest < 24 else 2,
        frameon=False,
    )
    count = len(comparison.scored)
    about = f"Mean of {count} pairs" if count > 1 else comparison.scored[0].name
    lines = [*textwrap.wrap(literal(about), 130), *textwrap.wrap(literal(verdict(comparison)), 130)]
    figure.suptitle("\n".join(lines), x=0.01, ha="left", fontsize=11)
    return figure


def _draw_trade_off(axes: Axes, comparison: Comparison) -> None:
    points = np.array(
        [(entry.mean("uncapped_echo_db"), entry.mean("voice_db")) for entry in comparison.ranking]
    )
    rest = points[len(_COLOURS) :]
    axes.scatter(rest[:, 0], rest[:, 1], s=20, color=GREY, alpha=0.5)
    for rank, ((x, y), colour) in enumerate(zip(points, _COLOURS, strict=False), 1):
        layer = 3 + len(_COLOURS) - rank  # The better of two that overlap lies on top.
        axes.scatter(x, y, s=220, color=colour, edgecolor="white", zorder=layer)
        axes.text(x, y, str(rank), color="white", weight="bold", ha="center", va="center", zorder=layer)
    half_span = np.maximum(1.3 * np.ptp(points, axis=0), _MIN_SPAN_DB) / 2
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    low, high = middle - half_span, middle + half_span
    # A mean of scores is not the score of the means, so over several pairs these lines could mislead.
    if len(comparison.scored) == 1:
        grid = np.meshgrid(*np.linspace(low, high, 60).T)
        lines = axes.contour(*grid, np.vectorize(score)(*grid), 6, colors=GREY, linewidths=0.6, alpha=0.6)
        axes.clabel(lines, fmt="score %g", fontsize=8)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_xlabel(f"Echo removed (dB). More than {ENOUGH_ECHO_DB:.0f} in a recording earns nothing")
    axes.set_title("What the score counts: up and to the right is better", loc="left")
    style(axes, "Voice kept (dB)")


def _draw_learning(axes: Axes, comparison: Comparison) -> None:
    for rank, (entry, colour) in enumerate(zip(comparison.ranking, _COLOURS, strict=False), 1):
        curve_db = _learning_curve_db(entry)
        label = f"{rank}. {literal(entry.name)} (score {entry.mean('score'):.1f})"
        axes.plot(STEP_S * np.arange(1, len(curve_db) + 1), curve_db, color=colour, label=label, zorder=-rank)
    axes.set_xlim(left=0)
    is_single = len(comparison.scored) == 1
    axes.set_xlabel("Time (s), with gaps where not measured" if is_single else "Time measured (s)")
    axes.set_title("Not scored: how the filter alone learns", loc="left")
    style(axes, "ERLE (dB)")


def _learning_curve_db(entry: RankedConfig) -> np.ndarray:
    """For several pairs, the mean along the measured time, for as long as half of them last."""
    if len(entry.trials) == 1:
        return entry.trials[0].filter_curve_db
    curves = [trial.filter_curve_db[np.isfinite(trial.filter_curve_db)] for trial in entry.trials]
    length = int(np.median([len(curve) for curve in curves]))
    table = np.full((len(curves), length), np.nan)
    for row, curve in zip(table, curves, strict=True):
        row[: len(curve)] = curve[:length]
    return np.nanmean(table, axis=0)
