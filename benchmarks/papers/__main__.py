"""Prints the tables of docs/papers.md. A run of every part redraws docs/papers.png too."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.papers.report import PARTS, RECORDED_PARTS

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "papers.png"


def main():
    names = [part.__name__ for part in PARTS + RECORDED_PARTS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, metavar="PART", help=", ".join(names))
    parser.add_argument("--scoreboard", type=Path, metavar="DIR", help="needed by the recorded_ parts")
    arguments = parser.parse_args()
    if arguments.scoreboard and not (arguments.scoreboard / "scoreboard.py").is_file():
        parser.error(f"{arguments.scoreboard} holds no scoreboard.py")

    figure = Figure((12, 9), dpi=80, layout="constrained")

    def panels(title, x_label, y_label):
        axes = figure.add_subplot(3, 3, len(figure.axes) + 1, xlabel=x_label, ylabel=y_label)
        axes.set_title(title, fontsize=10)
        return axes

    for part in PARTS + RECORDED_PARTS:
        if part.__name__ not in (arguments.only or names):
            continue
        if part in PARTS:
            part(panels)
        elif arguments.scoreboard:
            part(arguments.scoreboard)
        else:
            print(f"\n{part.__name__}: left out, for it needs --scoreboard")
    if not arguments.only:
        save(figure)


def save(figure):
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(64).save(PICTURE, optimize=True)


main()
