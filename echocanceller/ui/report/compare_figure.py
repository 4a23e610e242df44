"""The ERLE curves of several configs, overlaid."""

import numpy as np
from matplotlib.figure import Figure

from echocanceller.offline.compare.ranking import Comparison
from echocanceller.offline.steps import STEP_S
from echocanceller.ui.report.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, style

COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY, "black")
PANELS = {"filter_curve_db": "The filter alone", "erle_curve_db": "In total"}


def compare_figure(comparison: Comparison) -> Figure:
    """For one pair the curves run along its time; for several, they are means along the measured time."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    single = len(comparison.scored) == 1
    shown = comparison.ranking[: len(COLOURS)]
    for axes, (name, title) in zip(figure.subplots(2, sharex=True), PANELS.items(), strict=True):
        for entry, colour in zip(shown, COLOURS, strict=False):
            curves = [getattr(trial, name) for trial in entry.trials]
            curve = curves[0] if single else _mean([each[np.isfinite(each)] for each in curves])
            label = f"{literal(entry.name)} (score {entry.figure('score'):.1f})"
            axes.plot(STEP_S * np.arange(1, len(curve) + 1), curve, color=colour, linewidth=1.4, label=label)
        axes.set_title(title, loc="left")
        style(axes, "ERLE (dB)")
    axes.set_xlim(left=0)
    axes.set_xlabel(
        "Time (s); gaps are where ERLE is not measured" if single else "Time in which ERLE was measured (s)"
    )
    figure.legend(handles=axes.get_lines(), loc="outside lower center", ncols=4, frameon=False)
    about = (
        literal(comparison.scored[0].aligned.pair.name)
        if single
        else f"Mean of {len(comparison.scored)} pairs"
    )
    best_of = (
        f": the best {len(shown)} of {len(comparison.ranking)}"
        if len(shown) < len(comparison.ranking)
        else ""
    )
    figure.suptitle(about + best_of, fontweight="bold")
    return figure


def _mean(curves: list[np.ndarray]) -> np.ndarray:
    """For as long as half of the pairs last."""
    length = int(np.median([len(curve) for curve in curves]))
    table = np.full((len(curves), length), np.nan)
    for row, curve in zip(table, curves, strict=True):
        row[: len(curve)] = curve[:length]
    return np.nanmean(table, axis=0)
