"""Fits the network to the examples, in a process for each core, with a checkpoint to go on from."""

import os
import shutil
import time
from collections import deque
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, multiprocessing

from training import agreement, examples, loss, pieces, weights_file
from training.model import SIZES, Network
from training.soap import Soap

# Groups of calls take turns. With one, the network would fit the same calls for 16 steps in a row.
_GROUPS = 24
_WEIGHT_DECAY = 0.1
_WARM_UP_STEPS, _DECAYING_SHARE = 50, 0.6
_STEPS_PER_CHECKPOINT, _STEPS_PER_REPORT = 100, 2000


class Run(NamedTuple):
    work: Path
    """Holds the folders `training` and `validation`, and the checkpoint."""
    size: str
    output: Path
    start_from: Path | None
    steps: int
    learning_rate: float
    seed: int
    cores: int

    @property
    def checkpoint(self) -> Path:
        return self.work / f"{self.size}-{self.seed}.pt"


@torch.no_grad()
def validate(network: Network, folder: Path) -> Tensor:
    """The mean `loss.Losses` over the folder's examples, stacked."""
    files, losses = examples.files(folder), []
    network.eval()
    for calls in (files[first : first + pieces.CALLS] for first in range(0, len(files), pieces.CALLS)):
        memory = network.empty_memory(len(calls))
        for piece in pieces.in_order(calls):
            answer, memory = network(piece.per_band, piece.per_frame, memory)
            losses.append(loss.measure(answer, piece))
    network.train()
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
    network = Network(SIZES[run.size])
    optimiser = Soap(network.parameters(), _WEIGHT_DECAY)
    if not run.checkpoint.exists():
        if run.start_from:
            weights_file.read_into(network, run.start_from)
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
    random = np.random.default_rng((run.seed, done, worker))
    calls = pieces.shuffled(random, run.work / "training")
    groups = deque(
        (pieces.endless(random, calls), network.empty_memory(pieces.CALLS)) for _ in range(_GROUPS)
    )
    recent, start_s = [], time.monotonic()
    for step in range(done + 1, run.steps + 1):
        group, memory = groups.popleft()
        piece, keeps = next(group)
        answer, memory = network(piece.per_band, piece.per_frame, memory.where(keeps))
        groups.append((group, memory))
        losses = loss.measure(answer, piece)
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
        unchecked = run.checkpoint.with_suffix(".npz")
        weights_file.write(network, unchecked)
        agreement.check(network, unchecked, examples.files(run.work / "validation")[0])
        shutil.move(unchecked, run.output)


def fit(run: Run) -> None:
    """Train, print a line of progress now and then, and write the weights. Each core adds to the batch."""
    # The layers are too small for threads: more cores serve better as more workers.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # Otherwise glibc hands each large tensor back to the system, and a step waits for fresh pages.
    os.environ |= {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**32)}
    gradients = torch.zeros(run.cores, sum(x.numel() for x in Network(SIZES[run.size]).parameters()))
    barrier = multiprocessing.get_context("spawn").Barrier(run.cores)
    multiprocessing.spawn(_work, (run, gradients.share_memory_(), barrier), run.cores)
