"""What the self-contained HTML pages share: the frame, text that stays text, players and pictures."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import numpy as np
import soundfile
from matplotlib.figure import Figure

from echocanceller.files.whole_files import write_text
from echocanceller.ui.report.figures import render
from echocanceller.ui.terminal.messages import plain


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """`parts` are HTML. The players within one element of the class `players` share their position."""
    frame = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    write_text(path, frame.substitute(title=text(title), body="\n".join(parts)))


def text(words: str) -> str:
    return html.escape(plain(words))


def remarks(notes: Iterable[str], warnings: Iterable[str]) -> str:
    kinds = {"warning": warnings, "note": notes}
    return "".join(
        f'<p class="{kind}">{text(each.removesuffix("."))}.</p>' for kind in kinds for each in kinds[kind]
    )


def definitions(rows: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{text(term)}</dt><dd>{text(words)}</dd>" for term, words in rows) + "</dl>"


def preformatted(lines: str) -> str:
    return f"<pre>{html.escape(lines)}</pre>"


def image(figure: Figure, description: str) -> str:
    return f'<img src="{_data_url("image/png", render(figure, "png"))}" alt="{text(description)}">'


def player(blocks: Sequence[np.ndarray], sample_rate: int, label: str) -> str:
    audio = f'<audio controls aria-label="{text(label)}" src="{sound_url(blocks, sample_rate)}"></audio>'
    return f"<figure><figcaption>{text(label)}</figcaption>{audio}</figure>"


def sound_url(blocks: Sequence[np.ndarray], sample_rate: int) -> str:
    # FLAC, because a lossy codec would hide or add the faint sounds that one listens for.
    data = io.BytesIO()
    soundfile.write(data, np.concatenate(blocks), sample_rate, format="FLAC")
    return _data_url("audio/flac", data.getvalue())


def _data_url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
