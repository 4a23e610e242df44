"""One self-contained HTML page about a run."""

import base64
import html
import io
from pathlib import Path
from string import Template

import numpy as np
import soundfile
from matplotlib.figure import Figure

from echocanceller.config.loading import dump_config
from echocanceller.config.settings import Config
from echocanceller.engine.summary import Summary
from echocanceller.files.whole_files import write_text
from echocanceller.offline.plot_data import EXCERPT_S, PlotData
from echocanceller.ui.report.figures import render
from echocanceller.ui.report.replay_figure import LEFT, RIGHT, TIME_BOTTOM, TOP
from echocanceller.ui.terminal.messages import plain
from echocanceller.ui.terminal.summary import MOMENT_WORDS, clock, summary_rows

PLAYERS = {"mic": "Before", "out": "After", "reference": "Reference"}


def write_report(path: Path, summary: Summary, plot_data: PlotData, figure: Figure, config: Config) -> None:
    remarks = [("warning", text) for text in summary["warnings"]] + [
        ("note", text) for text in summary["notes"]
    ]
    if plot_data.duration_s > EXCERPT_S + 1:
        remarks.append(("note", f"The players hold the first {EXCERPT_S} s. The figure covers all of it"))
    page = Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        name=_text(summary["name"]),
        remarks="".join(f'<p class="{kind}">{_text(text)}.</p>' for kind, text in remarks),
        summary="".join(f"<dt>{label}</dt><dd>{_text(text)}</dd>" for label, text in summary_rows(summary)),
        players="".join(
            _player(plot_data.excerpts[name], plot_data.sample_rate, label)
            for name, label in PLAYERS.items()
            if name != "reference" or summary["has_reference"]
        ),
        moments=_moments(plot_data),
        figure=_data_url("image/png", render(figure, "png")),
        time_axes=f"inset: {1 - TOP:.2%} {1 - RIGHT:.2%} {TIME_BOTTOM:.2%} {LEFT:.2%}",
        duration_s=plot_data.duration_s,
        config=html.escape(dump_config(config)),
    )
    write_text(path, page)


def _player(blocks: list[np.ndarray], sample_rate: int, label: str) -> str:
    audio = f'<audio controls aria-label="{label}" src="{_sound_url(blocks, sample_rate)}"></audio>'
    return f"<figure><figcaption>{label}</figcaption>{audio}</figure>"


def _moments(plot_data: PlotData) -> str:
    """Each has its own sound, since it may lie beyond what the players hold."""
    items = []
    for moment in plot_data.moments:
        buttons = "".join(
            f'<button data-from="{moment.from_s}" data-sound="{_sound_url(blocks, plot_data.sample_rate)}">'
            f"{PLAYERS[name]}</button>"
            for name, blocks in moment.sound.items()
        )
        items.append(f"<li><time>{clock(moment.from_s)}</time>{buttons}{MOMENT_WORDS[moment.kind]}</li>")
    return f'<h2>Where to listen</h2><ul id="moments">{"".join(items)}</ul>' if items else ""


def _sound_url(blocks: list[np.ndarray], sample_rate: int) -> str:
    # FLAC, because a lossy codec would hide or add the faint sounds that one listens for.
    data = io.BytesIO()
    soundfile.write(data, np.concatenate(blocks), sample_rate, format="FLAC")
    return _data_url("audio/flac", data.getvalue())


def _data_url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def _text(text: str) -> str:
    return html.escape(plain(text))
