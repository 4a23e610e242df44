"""The options that `live` and `doctor` share."""

from typing import Annotated

import typer

from echocanceller.errors import InputError

InputDeviceOption = Annotated[
    str | None,
    typer.Option("--input-device", metavar="D", help="The microphone: a number or name from `devices`."),
]
OutputDeviceOption = Annotated[
    str | None, typer.Option("--output-device", metavar="D", help="The speakers, likewise.")
]
MicChannelOption = Annotated[
    str | None,
    typer.Option(
        "--mic-channel",
        metavar="N[,N...]",
        help="The microphone's channel, from 1, or up to 8 to combine. Default: all, or two of more than 8.",
    ),
]
BufferOption = Annotated[
    float | None,
    typer.Option(
        "--buffer-ms", metavar="MS", help="The least buffer. It grows after a dropout. Default: 15."
    ),
]


def parse_channels(text: str | None) -> tuple[int, ...]:
    try:
        return () if text is None else tuple(int(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"--mic-channel takes numbers from 1, as in 2 or 1,2; found {text!r}") from None
