"""What the figures share. They use no pyplot, so they need no display."""

import io
import threading
import warnings
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from echocanceller.files.whole_files import whole_file
from echocanceller.ui.terminal.messages import plain

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
GREY = "#777777"

# A figure 12 inches wide then fills the report's column.
_DPI = 110

DRAWING = threading.RLock()
"""matplotlib is not thread-safe, and a folder's pairs finish on many threads."""


def literal(text: str) -> str:
    """Escapes a name, so that matplotlib does not read $...$ in it as a formula."""
    return plain(text).replace("$", r"\$")


def style(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def render(figure: Figure, file_format: str) -> bytes:
    data = io.BytesIO()
    with DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=file_format, dpi=_DPI)
    return data.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with whole_file(path) as partial:
        partial.write_bytes(render(figure, path.suffix[1:].lower()))
