"""Fits the network to the examples, in a process for each core, with a checkpoint to go on from."""

import os
import time
from collections.abc import Iterator
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, multiprocessing

from training import examples, loss, model
from training.examples import FRAMES, STEPS_PER_UNIT, Examples
from training.model import Network, empty_memory
from training.soap import Soap

_CALLS, _PIECE_FRAMES = 27, 60
_VALIDATED_CALLS = 32
_WEIGHT_DECAY = 0.05
_WARM_UP_STEPS, _DECAYING_SHARE = 50, 0.6
_STEPS_PER_CHECKPOINT, _STEPS_PER_REPORT = 100, 500


class Run(NamedTuple):
    work: Path
    """Holds the folders `training` and `validation`, and the checkpoint."""
    output: Path
    start_from: Path | None
    steps: int
    learning_rate: float
    seed: int
    cores: int

    @property
    def checkpoint(self) -> Path:
        return self.work / f"seed-{self.seed}.pt"


class Piece(NamedTuple):
    per_band: Tensor
    per_frame: Tensor
    geometry: Tensor
    speaking: Tensor


def as_piece(calls: list[Examples]) -> Piece:
    per_band, per_frame, geometry, speaking = (
        torch.from_numpy(np.stack([call[field] for call in calls], 1)) for field in Piece._fields
    )
    return Piece(
        per_band.transpose(2, 3).contiguous().float().div_(STEPS_PER_UNIT),
        per_frame.float().div_(STEPS_PER_UNIT),
        geometry.movedim(2, 0).contiguous().float(),
        speaking.float(),
    )


def _pieces(random: np.random.Generator, folder: Path) -> Iterator[tuple[Piece, Tensor]]:
    """Pieces of calls that continue each other, and which of the calls keep their memory."""

    def endless() -> Iterator[Examples]:
        while True:
            yield from map(examples.read, random.permutation(np.array(examples.files(folder))))

    calls = endless()
    playing = [next(calls)[i * _PIECE_FRAMES % FRAMES :] for i in range(_CALLS)]
    while True:
        # Some memories run on into the next call, as they must through a long one.
        keeps = [len(call) > 0 or random.random() < 0.3 for call in playing]
        playing = [call if len(call) else next(calls) for call in playing]
        yield as_piece([call[:_PIECE_FRAMES] for call in playing]), torch.tensor(keeps)
        playing = [call[_PIECE_FRAMES:] for call in playing]


@torch.no_grad()
def validate(network: Network, folder: Path) -> Tensor:
    """The mean `loss.Losses` over the folder's examples, stacked."""
    files, losses = examples.files(folder), []
    for first in range(0, len(files), _VALIDATED_CALLS):
        calls = [examples.read(file) for file in files[first : first + _VALIDATED_CALLS]]
        memory = empty_memory(len(calls))
        for start in range(0, FRAMES, _PIECE_FRAMES):
            piece = as_piece([call[start : start + _PIECE_FRAMES] for call in calls])
            answer, memory = network(piece.per_band, piece.per_frame, memory)
            losses.append(loss.measure(answer, piece.geometry, piece.speaking))
    return torch.stack(losses).mean(0)


def describe(losses: Tensor) -> str:
    parts = (f"{name} {value:.4g}" for name, value in zip(loss.Losses._fields, losses.tolist(), strict=True))
    return f"{loss.total(losses):.4f} ({', '.join(parts)})"


def _average_gradients(network: Network, worker: int, gradients: Tensor, barrier: Barrier) -> None:
    """Every worker then takes the same step, so their weights stay equal."""
    own = [weights.grad for weights in network.parameters() if weights.grad is not None]
    gradients[worker] = torch.cat([gradient.flatten() for gradient in own])
    barrier.wait()
    for gradient, mean in zip(own, gradients.mean(0).split([x.numel() for x in own]), strict=True):
        gradient.copy_(mean.view_as(gradient))
    barrier.wait()


def _start(run: Run) -> tuple[Network, Soap, int]:
    """The network, its optimiser, and how many steps they have taken."""
    torch.manual_seed(run.seed)
    network = Network()
    optimiser = Soap(network.parameters(), _WEIGHT_DECAY)
    if not run.checkpoint.exists():
        if run.start_from:
            model.start_from(network, run.start_from)
        return network, optimiser, 0
    saved = torch.load(run.checkpoint)
    network.load_state_dict(saved["network"])
    optimiser.load_state_dict(saved["optimiser"])
    return network, optimiser, saved["step"]


def _save(run: Run, network: Network, optimiser: Soap, step: int) -> None:
    unfinished = run.checkpoint.with_suffix(".part")
    torch.save(
        {"network": network.state_dict(), "optimiser": optimiser.state_dict(), "step": step}, unfinished
    )
    unfinished.replace(run.checkpoint)


def _work(worker: int, run: Run, gradients: Tensor, barrier: Barrier) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network, optimiser, done = _start(run)
    if done and worker == 0:
        print(f"going on from step {done} in {run.checkpoint}", flush=True)
    elif run.start_from and worker == 0:
        print(f"step 0: validation {describe(validate(network, run.work / 'validation'))}", flush=True)
    pieces = _pieces(np.random.default_rng((run.seed, done, worker)), run.work / "training")
    memory, recent, start_s = empty_memory(_CALLS), [], time.monotonic()
    for step in range(done + 1, run.steps + 1):
        piece, keeps = next(pieces)
        memory = memory.where(keeps)
        answer, memory = network(piece.per_band, piece.per_frame, memory)
        losses = loss.measure(answer, piece.geometry, piece.speaking)
        recent.append(losses.detach())

        optimiser.zero_grad()
        loss.total(losses).backward()
        _average_gradients(network, worker, gradients, barrier)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        share = min(step / _WARM_UP_STEPS, 1, (1 - step / run.steps) / _DECAYING_SHARE + 0.01)
        optimiser.param_groups[0]["lr"] = run.learning_rate * share
        optimiser.step()

        if worker == 0 and (step % _STEPS_PER_CHECKPOINT == 0 or step == run.steps):
            _save(run, network, optimiser, step)
        if worker == 0 and (step % _STEPS_PER_REPORT == 0 or step == run.steps):
            training = loss.total(torch.stack(recent[-_STEPS_PER_REPORT:]).mean(0))
            validation = describe(validate(network, run.work / "validation"))
            elapsed_s = time.monotonic() - start_s
            print(
                f"step {step}, {elapsed_s:.0f} s: training {training:.4f}, validation {validation}",
                flush=True,
            )
    if worker == 0:
        model.export(network, run.output)


def fit(run: Run) -> None:
    """Train, print a line of progress now and then, and write the weights. Each core adds to the batch."""
    # The layers are too small for threads: more cores serve better as more workers.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    gradients = torch.zeros(run.cores, sum(weights.numel() for weights in Network().parameters()))
    barrier = multiprocessing.get_context("spawn").Barrier(run.cores)
    multiprocessing.spawn(_work, (run, gradients.share_memory_(), barrier), run.cores)
