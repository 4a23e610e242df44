"""Prints the tables of README.md. A run of every part redraws papers.png too."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.papers.report import PARTS

PICTURE = Path(__file__).with_name("papers.png")


def main():
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, metavar="PART", help=", ".join(names))
    arguments = parser.parse_args()

    figure = Figure((12, 9), dpi=80, layout="constrained")

    def panels(title, x_label, y_label):
        axes = figure.add_subplot(3, 3, len(figure.axes) + 1, xlabel=x_label, ylabel=y_label)
        axes.set_title(title, fontsize=10)
        return axes

    for part in PARTS:
        if part.__name__ in (arguments.only or names):
            part(panels)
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
