"""Fits the network to the examples."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from echocanceller.engine.dsp.bands import WIDTHS
from echocanceller.engine.suppression.features import (
    BAND_FEATURES,
    FRAME_FEATURES,
    LIMIT,
    MIDDLE_POWER,
    UNIT_DB,
)
from training.examples import AGREEMENT, FRAME, FRAMES, LEVEL, SPEAKING, STEPS_PER_UNIT, VOICE_RATIO
from training.model import Network

_STREAMS, _PIECE_FRAMES = 32, 128
_LEARNING_RATE, _WEIGHT_DECAY = 4e-3, 0.02
# Amplitudes are compared to this power, roughly as loudness is.
_COMPRESSION = 0.4
_LOST_VOICE_WEIGHT, _PHASE_WEIGHT, _SILENCE_WEIGHT, _SPEAKING_WEIGHT = 1.4, 0.15, 0.01, 0.003
_BAND_WEIGHTS = torch.tensor(WIDTHS**0.6 / np.mean(WIDTHS**0.6), dtype=torch.float32)
_NEPERS_PER_UNIT = UNIT_DB * np.log(10) / 20


def _pieces(random: np.random.Generator, examples: NDArray[np.int8]) -> Iterator[tuple[Tensor, Tensor]]:
    """(rows, time, streams, bands) pieces that continue each other, and which streams keep their memory."""
    playing = random.integers(len(examples), size=_STREAMS)
    starts = np.arange(_STREAMS) * _PIECE_FRAMES % FRAMES
    while True:
        piece = np.stack(
            [examples[i, at : at + _PIECE_FRAMES] for i, at in zip(playing, starts, strict=True)]
        )
        # Some memories run on into the next call, as they must through a long one.
        keeps = (starts > 0) | (random.random(_STREAMS) < 0.3)
        yield torch.from_numpy(piece).permute(2, 1, 0, 3).contiguous(), torch.from_numpy(keeps)[:, None]
        starts = (starts + _PIECE_FRAMES) % FRAMES
        playing = np.where(starts > 0, playing, random.integers(len(examples), size=_STREAMS))


def _loss(gain_logits: Tensor, speaking_logits: Tensor, piece: Tensor) -> Tensor:
    error_level, voice_ratio, agreement, frame = (
        piece[row] / STEPS_PER_UNIT for row in (0, VOICE_RATIO, AGREEMENT, FRAME)
    )
    error_level += 10 * np.log10(MIDDLE_POWER) / UNIT_DB - frame[..., LEVEL, None]
    error = (error_level * (_COMPRESSION * _NEPERS_PER_UNIT)).exp_()
    wanted = (voice_ratio.clamp_(max=0) * (_COMPRESSION * _NEPERS_PER_UNIT)).exp_()
    voice = error * functional.threshold(wanted, 0.06, 0)
    out = error * (functional.logsigmoid(gain_logits) * _COMPRESSION).exp()

    # |out − voice|², with a share of the phase's part in it, and a steady pull to 0 where no one speaks.
    missing = out - voice
    weights = torch.where(missing < 0, _LOST_VOICE_WEIGHT, 1.0)
    silent = (voice.amax(-1, keepdim=True) < 0.02) * _SILENCE_WEIGHT
    pull = voice * (1 - agreement / LIMIT) * (2 * _PHASE_WEIGHT) + silent
    gains_loss = ((missing.square() * weights + out * pull) @ _BAND_WEIGHTS).mean() / len(WIDTHS)
    speaking_loss = functional.binary_cross_entropy_with_logits(speaking_logits, frame[..., SPEAKING])
    return gains_loss + _SPEAKING_WEIGHT * speaking_loss


def fit(network: Network, examples: NDArray[np.int8], steps: int, seed: int) -> Iterator[str]:
    """Train in place, with a line of progress now and then."""
    optimiser = torch.optim.AdamW(
        network.parameters(), betas=(0.9, 0.98), eps=1e-10, weight_decay=_WEIGHT_DECAY, fused=True
    )
    # bfloat16 halves the time where the processor has it, and multiplies it elsewhere.
    precision = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
    pieces, memory, losses, start_s = (
        _pieces(np.random.default_rng(seed), examples),
        None,
        [],
        time.monotonic(),
    )
    for step in range(1, steps + 1):
        piece, keeps = next(pieces)
        per_band = piece[:BAND_FEATURES].to(precision).div_(STEPS_PER_UNIT)
        per_frame = piece[FRAME, ..., :FRAME_FEATURES].to(precision) / STEPS_PER_UNIT
        memory = memory and (memory[0] * keeps, memory[1] * keeps)
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == torch.bfloat16):
            gain_logits, speaking_logits, memory = network(per_band, per_frame, memory)
        loss = _loss(gain_logits.float(), speaking_logits.float(), piece)

        optimiser.zero_grad()
        (loss * 100).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(
            step / 100, 1, 1.5 * (1 - step / steps) + 0.005
        )
        optimiser.step()
        losses.append(loss.item())
        if step % 500 == 0 or step == steps:
            elapsed_s = time.monotonic() - start_s
            yield f"step {step} of {steps}: loss {np.mean(losses[-500:]):.6f}, {elapsed_s:.0f} s"
