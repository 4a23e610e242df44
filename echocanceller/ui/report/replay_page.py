"""The page about one replayed recording."""

from pathlib import Path

from matplotlib.figure import Figure

from echocanceller.config.loading import dump_config
from echocanceller.config.settings import Config
from echocanceller.engine.summary import Summary
from echocanceller.offline.plot_data import EXCERPT_S, PlotData
from echocanceller.ui.report import page
from echocanceller.ui.report.replay_figure import LEFT, RIGHT, TIME_BOTTOM, TOP
from echocanceller.ui.terminal.summary import MOMENT_WORDS, clock, summary_rows

_PLAYER_LABELS = {"mic": "Before", "out": "After", "reference": "Reference"}
_FIGURE_DESCRIPTION = "Spectrograms before and after, the meters over time, and the learned echo path"


def write_report(path: Path, summary: Summary, plot_data: PlotData, figure: Figure, config: Config) -> None:
    notes = list(summary["notes"])
    if plot_data.duration_s > EXCERPT_S + 1:
        notes.append(f"The players hold the first {EXCERPT_S} s. The figure covers all of it")
    players = "".join(
        page.player(plot_data.excerpts[name], plot_data.sample_rate, label)
        for name, label in _PLAYER_LABELS.items()
        if name != "reference" or summary["has_reference"]
    )
    time_axes = f"inset: {1 - TOP:.2%} {1 - RIGHT:.2%} {TIME_BOTTOM:.2%} {LEFT:.2%}"
    parts = [
        page.remarks(notes, summary["warnings"]),
        page.definitions(summary_rows(summary)),
        _moments(plot_data),
        f'<div class="players row sticky">{players}</div>',
        '<p class="hint">The players share one position: start another to switch to it. '
        "Click the figure to jump there.</p>",
        f'<div id="figure">{page.image(figure, _FIGURE_DESCRIPTION)}',
        f'<div id="time" style="{time_axes}" data-duration="{plot_data.duration_s}">',
        '<div id="cursor" hidden></div></div></div>',
        "<h2>Config</h2>",
        page.preformatted(dump_config(config)),
    ]
    page.write_page(path, summary["name"], parts)


def _moments(plot_data: PlotData) -> str:
    """Each has its own sound, since it may lie beyond what the players hold."""
    items, rate = [], plot_data.sample_rate
    for moment in plot_data.moments:
        buttons = "".join(
            f'<button data-from="{moment.from_s}" data-sound="{page.sound_url(blocks, rate)}">'
            f"{_PLAYER_LABELS[name]}</button>"
            for name, blocks in moment.sound.items()
        )
        items.append(f"<li><time>{clock(moment.from_s)}</time>{buttons}{MOMENT_WORDS[moment.kind]}</li>")
    return f'<h2>Where to listen</h2><ul id="moments">{"".join(items)}</ul>' if items else ""
