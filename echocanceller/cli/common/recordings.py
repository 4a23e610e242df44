"""For commands on recordings: the arguments that name them, and how a run over them ends."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from echocanceller.errors import InputError
from echocanceller.ui.terminal.messages import say

if TYPE_CHECKING:
    from echocanceller.offline.batch import Failure

MAX_OFFSET_S = 86400

MicArgument = Annotated[
    Path,
    typer.Argument(
        metavar="MIC",
        readable=False,
        help="The microphone's recording. Alone: a file that holds both as channels or tracks, "
        "a folder from `live --record`, or a folder of such files and of pairs (NAME_mic.* with "
        "NAME_lpb.* or NAME_ref.*).",
    ),
]
ReferenceArgument = Annotated[
    Path | None, typer.Argument(metavar="REFERENCE", readable=False, help="What the loudspeaker played.")
]
MicChannelOption = Annotated[
    list[str] | None,
    typer.Option(metavar="N[,N]", help="Take only these channels as the microphone, from 1."),
]
ReferenceChannelOption = Annotated[
    list[str] | None,
    typer.Option(metavar="N[,N]", help="Take only these channels as the reference, from 1. Two are stereo."),
]
MicTrackOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="The microphone's audio track in a video file, from 1.")
]
ReferenceTrackOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="The reference's audio track in a video file, from 1.")
]


def _checked_offset(offset_s: float | None) -> float | None:
    if offset_s is not None and not abs(offset_s) <= MAX_OFFSET_S:
        raise typer.BadParameter(f"expected seconds from -{MAX_OFFSET_S} to {MAX_OFFSET_S}")
    return offset_s


OffsetOption = Annotated[
    float | None,
    typer.Option(
        "--offset",
        metavar="SECONDS",
        callback=_checked_offset,
        help="How much later the reference's recorder started. Found by itself up to 30 s either way.",
    ),
]


def require_plotting(option: str) -> None:
    if find_spec("matplotlib") is None:
        raise InputError(f"{option} needs matplotlib. Install it with: pip install matplotlib")


def say_remarks(notes: Iterable[str], warnings: Iterable[str], about: str = "") -> None:
    prefix = f"{about}: " if about else ""
    for note in notes:
        say(prefix + note, "note")
    for warning in warnings:
        say(prefix + warning, "warning")


def say_skipped(skipped: Iterable[tuple[Path, str]]) -> None:
    """One line for each reason."""
    names: dict[str, list[str]] = {}
    for path, reason in skipped:
        names.setdefault(reason, []).append(path.name)
    for reason, same in names.items():
        say(f"Skipped {', '.join(same)}: {'each ' * (len(same) > 1)}{reason}", "note")


def exit_if_failed(failures: "list[Failure]") -> None:
    for failure in failures:
        say(failure.message, "error")
    if failures:
        raise typer.Exit(2 if all(failure.bad_input for failure in failures) else 1)
