"""Checks that the engine, with a file of weights, answers as the PyTorch network that wrote it."""

from pathlib import Path

import numba
import numpy as np
import torch
from scipy.special import expit

from echocanceller.engine.suppression import features, network
from training import pieces
from training.model import Network

# The engine rounds its dense layers' weights to 8 bits, which moves a gain by about a thousandth.
_LARGEST_MEAN_DIFFERENCE = 0.01


@numba.njit
def _run(engine: network.Network, seen: features.Features) -> None:
    network.run(engine, seen, 0)


@torch.no_grad()
def check(trained: Network, weights: Path, example: Path) -> None:
    """Compares the gains, the shares and the three probabilities over a call."""
    call = list(pieces.in_order([example]))
    per_band = torch.cat([piece.per_band for piece in call], 1).float()
    per_frame = torch.cat([piece.per_frame for piece in call]).float()
    answer, _ = trained.eval()(per_band, per_frame, trained.empty_memory(1))

    engine, seen, given = network.with_weights(network.load_weights(weights)), features.create(), []
    for frame in range(len(per_frame)):
        seen.per_band[:], seen.per_frame[:] = per_band[:, frame, 0].numpy(), per_frame[frame, 0].numpy()
        _run(engine, seen)
        given.append((*expit(engine.logits[:2]), *engine.probabilities))
    for name, logits, values in zip(answer._fields, answer, zip(*given, strict=True), strict=True):
        difference = np.abs(logits[:, 0].sigmoid().numpy() - values).mean()
        if not difference < _LARGEST_MEAN_DIFFERENCE:
            raise RuntimeError(f"With {weights} the engine's {name} is off by {difference:.3f} on average.")
