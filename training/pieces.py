"""Cuts the examples into the short pieces of many calls that make one step of training."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from echocanceller.engine.dsp.bands import BANDS
from training import examples
from training.augmentation import recolour
from training.examples import FRAMES, STEPS_PER_UNIT, Examples
from training.model import PRECISION

CALLS, PIECE_FRAMES = 27, 60
# A turn has ended after 0.75 s of silence.
_TURN_END_FRAMES = 50


class Piece(NamedTuple):
    per_band: Tensor
    """(features, time, calls, bands)"""
    per_frame: Tensor
    geometry: Tensor
    """(6, time, calls, bands), as `examples.geometry` defines it. The rest are (time, calls)."""
    sounding: Tensor
    is_voice: Tensor
    pause: Tensor
    """Whether the user is between turns."""


class _Call(NamedTuple):
    frames: Examples
    pause: NDArray[np.bool_]
    colouring: NDArray[np.float32] = np.ones(BANDS, np.float32)

    def part(self, start: int, stop: int = FRAMES) -> "_Call":
        return _Call(self.frames[start:stop], self.pause[start:stop], self.colouring)


def _read(file: Path) -> _Call:
    frames = examples.read(file)
    return _Call(frames, np.convolve(frames["sounding"], np.ones(_TURN_END_FRAMES))[:FRAMES] == 0)


def _as_piece(calls: list[_Call]) -> Piece:
    per_band, per_frame, geometry, sounding, is_voice = (
        torch.from_numpy(np.stack([call.frames[field] for call in calls], 1)) for field in Piece._fields[:-1]
    )
    return Piece(
        per_band.movedim(3, 0).contiguous().to(PRECISION).div_(STEPS_PER_UNIT),
        per_frame.to(PRECISION).div_(STEPS_PER_UNIT),
        geometry.movedim(2, 0)
        .contiguous()
        .float()
        .mul_(torch.tensor(np.stack([call.colouring for call in calls]))),
        sounding,
        is_voice,
        torch.from_numpy(np.stack([call.pause for call in calls], 1)),
    )


def in_order(files: list[Path]) -> Iterator[Piece]:
    """These calls side by side, from start to end."""
    calls = [_read(file) for file in files]
    for start in range(0, FRAMES, PIECE_FRAMES):
        yield _as_piece([call.part(start, start + PIECE_FRAMES) for call in calls])


def shuffled(random: np.random.Generator, folder: Path) -> Iterator[_Call]:
    while True:
        for call in map(_read, random.permutation(np.array(examples.files(folder)))):
            yield call._replace(colouring=recolour(random, call.frames))


def endless(random: np.random.Generator, calls: Iterator[_Call]) -> Iterator[tuple[Piece, Tensor]]:
    """Pieces of calls that continue each other, and which of the calls keep their memory."""
    playing = [next(calls).part(i * PIECE_FRAMES % FRAMES) for i in range(CALLS)]
    while True:
        # Some memories run on into the next call, as they must through a long one.
        keeps = [len(call.frames) > 0 or random.random() < 0.3 for call in playing]
        playing = [call if len(call.frames) else next(calls) for call in playing]
        yield _as_piece([call.part(0, PIECE_FRAMES) for call in playing]), torch.tensor(keeps)
        playing = [call.part(PIECE_FRAMES) for call in playing]
