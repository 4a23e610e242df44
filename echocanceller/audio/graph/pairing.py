"""Reads the microphone, and the reference that belongs to it, at the canceller's rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.device_buffers import READABLE_S
from echocanceller.audio.buffers.resampling_reader import (
    ResamplingReader,
    available,
    backlog_frames,
    create_reader,
    read,
)
from echocanceller.audio.buffers.ring import Ring, Samples, copy_frames
from echocanceller.jit.kernel import Integers, Scalars, kernel, scalars, zeros

PIECE_S = 0.04
"""The most that is read at a time."""


class Pairing(NamedTuple):
    """A reader for each of the two signals. `ReferenceSync` moves the reference's, from another thread."""

    mic: ResamplingReader
    reference: ResamplingReader
    mic_columns: Integers
    """The device's channels that the engine gets."""
    mic_piece: Samples
    reference_piece: Samples
    patience_frames: int
    """How long the microphone waits for its reference, before silence takes its place."""
    now: Scalars
    """Nothing is read before the first of those `moves`. `starved` counts pieces that lacked their
    reference, and `overruns` the times that the microphone was left unread until it was lost."""

    @property
    def gap_s(self) -> float:
        """The microphone's position in its ring less the reference's, as of one moment."""
        return float(self.now["gap_s"][0] - self.reference.now["shift"][0] / self.reference.ring.sample_rate)

    def move_reference(self, seconds: float) -> None:
        self.reference.now["shift"] += round(seconds * self.reference.ring.sample_rate)
        self.now["moves"] += 1


def create_pairing(
    mic: Ring, mic_columns: Sequence[int], reference: Ring, sample_rate: int, patience_s: float
) -> Pairing:
    frames = round(PIECE_S * sample_rate)
    return Pairing(
        create_reader(mic, sample_rate),
        create_reader(reference, sample_rate),
        np.array(mic_columns, np.int64),
        zeros(frames, mic.channels),
        zeros(frames, reference.channels),
        round(patience_s * sample_rate),
        scalars(gap_s=0.0, moves=0, starved=0, overruns=0, discontinuities=0),
    )


@kernel
def read_pair(pairing: Pairing, mic: Samples, reference: Samples) -> int:
    """Fill the start of both with what is ready. Returns the number of frames.

    If `mic` has another number of channels than `mic_columns`, as while a device changes, they are repeated.
    """
    now, near, far = pairing.now[0], pairing.mic, pairing.reference
    behind_s = backlog_frames(near) / near.ring.sample_rate
    if not now.moves or behind_s > READABLE_S:
        # Skip to the newest frame, and keep the two readers in step.
        near.now[0].position += round(behind_s * near.ring.sample_rate)
        far.now[0].position += round(behind_s * (1 + far.now[0].trim) * far.ring.sample_rate)
        now.overruns += now.moves > 0
    ready, referenced = available(near, False), available(far, False)
    frames = min(ready, max(referenced, ready - pairing.patience_frames), len(mic)) if now.moves else 0
    if frames:
        now.starved += frames > referenced
        read(near, pairing.mic_piece[:frames])
        read(far, pairing.reference_piece[:frames])
        copy_frames(pairing.reference_piece[:frames], reference)
    for frame in range(frames):
        for channel in range(mic.shape[1]):
            mic[frame, channel] = pairing.mic_piece[
                frame, pairing.mic_columns[channel % len(pairing.mic_columns)]
            ]
    now.gap_s = near.now[0].position / near.ring.sample_rate - far.now[0].position / far.ring.sample_rate
    return frames
