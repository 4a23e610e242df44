"""Cleans a stream of raw frames that another program writes."""

import errno
import io
from typing import BinaryIO, cast

import numpy as np

from echocanceller.engine.canceller import EchoCanceller
from echocanceller.errors import InputError

# Only a backlog fills a read of this size: it returns with whatever has come.
_LONGEST_READ_BYTES = 16384
_FILE_SIGNATURES = {b"RIFF": "WAV", b"RF64": "WAV", b"fLaC": "FLAC", b"OggS": "Ogg", b"FORM": "AIFF"}


def _send(sink: BinaryIO, data: bytes) -> None:
    try:
        sink.write(data)
        sink.flush()
    except OSError as error:
        # Windows reports a pipe whose reader has gone as an invalid argument.
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def clean_stream(canceller: EchoCanceller, reference_channels: int, source: BinaryIO, sink: BinaryIO) -> None:
    """Write a sample for each s16le frame of microphone and reference, until `source` ends."""
    frame_bytes, unused, frames_done = 2 * (1 + reference_channels), b"", 0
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
        _send(sink, canceller.process(frames[:, 0], frames[:, 1:]).tobytes())
        frames_done += len(frames)
    if unused:
        raise InputError(
            f"The input ended in a torn frame: {len(unused)} of its {frame_bytes} bytes came, after "
            f"{frames_done} whole frames, which were all written."
        )
