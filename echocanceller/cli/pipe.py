"""`echocanceller pipe`"""

import os
import sys
from typing import Annotated

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    SetOption,
    announce_compiling,
    announce_problems,
    config_from_options,
)
from echocanceller.errors import InputError


def pipe(
    rate: Annotated[int, typer.Option("--rate", metavar="HZ", help="The sample rate of all the signals.")],
    reference_channels: Annotated[
        int, typer.Option(metavar="N", help="2 for frames of microphone, left and right.")
    ] = 1,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
) -> None:
    """Clean raw audio from standard input to standard output.

    It reads 16-bit little-endian frames of microphone and reference, interleaved, and writes one cleaned
    sample for each frame as soon as it has come.
    """
    from echocanceller.engine.canceller import EchoCanceller
    from echocanceller.live.pipe import clean_stream

    if sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError(
            "pipe reads and writes raw audio, so neither end can be a terminal. For example: "
            "sox -M mic.wav ref.wav -t s16 -r 16000 - | echocanceller pipe --rate 16000 > clean.raw"
        )
    announce_compiling()
    announce_problems()
    settings = config_from_options(config, algorithm, assignments)
    canceller = EchoCanceller(rate, settings, reference_channels=reference_channels)
    try:
        clean_stream(canceller, reference_channels, sys.stdin.buffer, sys.stdout.buffer)
    except BrokenPipeError:
        # The reader has had enough. Python would complain as it flushes standard output on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
