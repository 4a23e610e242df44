"""Runs a call through the product, with given weights."""

from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import soxr
from numpy.typing import NDArray

from echocanceller import EchoCanceller, load_config
from echocanceller.engine.suppression import network
from training.scenes import Scene
from training.signals import RATE, Signal

BLOCK_S = 0.04


class Result(NamedTuple):
    out: Signal
    """At `RATE`, and in step with the microphone."""
    talking: NDArray[np.bool_]
    """Whether the talk state had a near voice at the end of each block."""


def at_full_rate(x: Signal, rate: int) -> Signal:
    return x if rate == RATE else np.asarray(soxr.resample(x, rate, RATE))


def run(scene: Scene, config: str | None, weights: Path | None) -> Result:
    """Without weights, the suppressor is off."""
    settings = scene.settings | {"suppressor.enabled": weights is not None, "gain_control.enabled": False}
    loaded = network.load_weights(weights or network.weights_file("small"))
    with mock.patch.object(network, "_bundled_weights", lambda size: loaded):
        canceller = EchoCanceller(scene.sample_rate, load_config(config, settings))
    blocks = (x.reshape(-1, round(BLOCK_S * scene.sample_rate)) for x in (scene.mic, scene.reference))
    out, talking = [], []
    for mic, reference in zip(*blocks, strict=True):
        out.append(canceller.process(mic, reference))
        talking.append(canceller.stats.talk_state in ("near", "both"))
    silence = np.zeros(canceller.latency_samples, np.float32)
    in_step = np.concatenate([*out, canceller.process(silence, silence)])[len(silence) :]
    return Result(at_full_rate(in_step, scene.sample_rate), np.array(talking))
