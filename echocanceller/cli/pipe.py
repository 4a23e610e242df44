"""`echocanceller pipe`"""

import errno
import io
import os
import sys
from typing import TYPE_CHECKING, Annotated, BinaryIO, cast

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

if TYPE_CHECKING:
    from echocanceller.engine.canceller import EchoCanceller

# Only a backlog fills a read of this size: it returns with whatever has come.
_LONGEST_READ_BYTES = 16384
# The first bytes of sound files, which must not be taken for samples.
_FILE_SIGNATURES = {b"RIFF": "WAV", b"RF64": "WAV", b"fLaC": "FLAC", b"OggS": "Ogg", b"FORM": "AIFF"}


def pipe(
    rate: Annotated[int, typer.Option("--rate", metavar="HZ", help="The sample rate of all the signals.")],
    mic_channels: Annotated[
        int,
        typer.Option(metavar="N", help="How many of a frame's first samples are the microphone's, up to 8."),
    ] = 1,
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

    if sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError(
            "pipe reads and writes raw audio, so neither end can be a terminal. For example: "
            "sox -M mic.wav ref.wav -t s16 -r 16000 - | echocanceller pipe --rate 16000 > clean.raw"
        )
    announce_compiling()
    announce_problems()
    settings = config_from_options(config, algorithm, assignments)
    canceller = EchoCanceller(
        rate, settings, mic_channels=mic_channels, reference_channels=reference_channels
    )
    try:
        clean_stream(canceller, reference_channels, sys.stdin.buffer, sys.stdout.buffer)
    except BrokenPipeError:
        # The reader has had enough. Python would complain as it flushes standard output on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _send(sink: BinaryIO, data: bytes) -> None:
    try:
        sink.write(data)
        sink.flush()
    except OSError as error:
        # Windows reports a pipe whose reader has gone as an invalid argument.
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def clean_stream(
    canceller: "EchoCanceller", reference_channels: int, source: BinaryIO, sink: BinaryIO
) -> None:
    """Write a sample for each s16le frame of microphone and reference, until `source` ends."""
    import numpy as np

    mic_channels = len(canceller.stats.microphones)
    frame_bytes, unused, frames_done = 2 * (mic_channels + reference_channels), b"", 0
    while arrived := cast(io.BufferedReader, source).read1(_LONGEST_READ_BYTES):
        data = unused + arrived
        if not frames_done and (kind := _FILE_SIGNATURES.get(data[:4])):
            raise InputError(
                f"The input is a {kind} file, but must be raw 16-bit PCM with no header. Convert it with "
                "ffmpeg's `-f s16le` or sox's `-t s16`, or use `echocanceller replay`."
            )
        whole_bytes = len(data) - len(data) % frame_bytes
        frames, unused = (
            np.frombuffer(data[:whole_bytes], "<i2").reshape(-1, frame_bytes // 2),
            data[whole_bytes:],
        )
        _send(sink, canceller.process(frames[:, :mic_channels], frames[:, mic_channels:]).tobytes())
        frames_done += len(frames)
    if unused:
        raise InputError(
            f"The input ended in a torn frame: {len(unused)} of its {frame_bytes} bytes came, after "
            f"{frames_done} whole frames, which were all written."
        )
