"""How far the network's answer leaves the output from the voice, in four ways and in its talk state."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from echocanceller.engine.dsp.bands import WIDTHS
from echocanceller.engine.dsp.framing import CORE_BINS
from training.model import Answer
from training.pieces import Piece

# Amplitudes are compared to this power, roughly as loudness is.
_COMPRESSION = 0.4
_LOST_VOICE_WEIGHT = 2.0
# Echo between turns is heard far more than echo between words, and can trigger a voice detector.
_PAUSE_WEIGHT = 4.0
_BAND_WEIGHTS = torch.tensor(WIDTHS**0.6 / np.sum(WIDTHS**0.6), dtype=torch.float32)
_CENTRES_HZ = (np.cumsum(WIDTHS) - WIDTHS / 2 - 0.5) * 8000 / CORE_BINS
_AUDIBLE_WIDTHS = torch.tensor(WIDTHS * (_CENTRES_HZ > 90), dtype=torch.float32)
# STOI's third-octave bands from 150 Hz and two more, its 384 ms in frames, and its limit on an envelope.
_THIRD_OF_BAND = np.rint(3 * np.log2(np.maximum(_CENTRES_HZ, 1) / 150))
_THIRDS = torch.tensor((_THIRD_OF_BAND[:, None] == np.arange(17)) * WIDTHS[:, None], dtype=torch.float32)
_SEGMENT_FRAMES = 24
_ENVELOPE_LIMIT = 6.6
_BEST_LOUDNESS_ERROR, _BEST_DISTORTION = 1e-4, 1e-3


class Losses(NamedTuple):
    loudness: Tensor
    """The error of the bands' compressed amplitudes: each call's RMS, so that hopeless calls do not rule."""
    leak: Tensor
    """The compressed amplitude that is left while the user is silent, and most of all between turns."""
    envelopes: Tensor
    """One less the correlation of third-octave envelopes: about 1 − STOI."""
    distortion_db: Tensor
    """The waveform's error against the voice. In dB, a call that is already clean counts as much as any."""
    talk: Tensor


_WEIGHTS = torch.tensor([9.0, 2.0, 1.0, 0.012, 0.2])


def total(losses: Tensor) -> Tensor:
    """Of `Losses`, stacked."""
    return losses @ _WEIGHTS


def _envelope_loss(out_power: Tensor, voice_power: Tensor, speaking: Tensor) -> Tensor:
    def segments(x: Tensor) -> Tensor:
        starts = range(0, len(x) - _SEGMENT_FRAMES + 1, _SEGMENT_FRAMES // 2)
        return torch.stack([x[start : start + _SEGMENT_FRAMES] for start in starts], 1)

    out, voice = (segments((power @ _THIRDS + 1e-9).sqrt()) for power in (out_power, voice_power))
    # A band counts where the voice is in it and varies: a held note has no envelope to follow.
    counts = (segments(speaking).mean(0)[..., None] > 0.4) & (voice.std(0) > 0.2 * voice.mean(0) + 3e-4)
    out = torch.minimum(out * (voice.square().sum(0) / out.square().sum(0)).sqrt(), _ENVELOPE_LIMIT * voice)
    out, voice = out - out.mean(0), voice - voice.mean(0)
    correlation = (out * voice).sum(0) * (out.square().sum(0) * voice.square().sum(0) + 1e-16).rsqrt()
    return ((1 - correlation) * counts).sum() / (counts.sum() + 1)


def _cross_entropy(logits: Tensor, truth: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, truth.float())


def measure(answer: Answer, piece: Piece) -> Tensor:
    """`Losses`, stacked."""
    e, c1, c2, v1, v2, v3 = piece.geometry
    gain, share = answer.gain.clamp(min=-30).sigmoid(), answer.share.sigmoid()
    along, across = e + share * c1, share * c2
    error_power, voice_power = along.square() + across.square(), v1.square() + v2.square() + v3.square()

    out = ((gain.log() + 0.5 * (error_power + 1e-14).log()) * _COMPRESSION).exp()
    missing = out - ((voice_power + 1e-20).log() * (_COMPRESSION / 2)).exp()
    loudness = (missing.square() * torch.where(missing < 0, _LOST_VOICE_WEIGHT, 1.0) * _BAND_WEIGHTS).sum(-1)
    leak = (out * _BAND_WEIGHTS).sum(-1) * (voice_power.sum(-1) < 1e-5)

    distortion = (gain * along - v1).square() + (gain * across - v2).square() + v3.square()
    distorted, spoken = ((power * _AUDIBLE_WIDTHS).sum(-1).mean(0) for power in (distortion, voice_power))
    counts = spoken > 0.01
    distortion_db = 10 * (distorted / (spoken + 1e-9) + _BEST_DISTORTION).log10()
    losses = Losses(
        (loudness.mean(0) + _BEST_LOUDNESS_ERROR).sqrt().mean(),
        (leak * torch.where(piece.pause, _PAUSE_WEIGHT, 1.0)).mean(),
        _envelope_loss(gain.square() * error_power, voice_power, piece.sounding.float()),
        (distortion_db * counts).sum() / (counts.sum() + 1e-3),
        _cross_entropy(answer.turn, ~piece.pause)
        + _cross_entropy(answer.voice, piece.sounding & piece.is_voice)
        + _cross_entropy(answer.sounding, piece.sounding),
    )
    return torch.stack(losses)
