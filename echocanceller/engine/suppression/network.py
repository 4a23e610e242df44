"""The learned suppressor: a small recurrent network that gives a gain for each band, and the odds of a voice.

    each band's features ─► encode ─┬───────────────────────────────────────► decode ─► the band's gain
                                    └► squeeze ─► mix ─► LSTM ─► context ─┬──────┘
                       the frame's features ───────┘                      └► near speech

`encode`, `squeeze` and `decode` have the same weights in every band, so what is learned in one holds in all.
`training/` has the same network in PyTorch, and writes its weights.
"""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from echocanceller.engine.compiled.functions import clip, exp2, log2, sigmoid, tanh
from echocanceller.engine.compiled.kernel import Floats, kernel, table, zeros
from echocanceller.engine.compiled.lanes import LANES, Lanes, load, low_half, maximum, splat, store
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.features import FRAME_FEATURES, Features

WEIGHTS_FILE = Path(__file__).with_name("network_weights.npz")
ENCODED, SQUEEZED, CONTEXT, DECODED, UNITS = 16, 4, 4, 16, 128
CELL_LIMIT = 8.0
_LOG2_E = 1.442695


class Shared(NamedTuple):
    """A layer within each band: (outputs, inputs) weights, and a bias for each output and band."""

    weights: Floats
    bias: Floats


class Dense(NamedTuple):
    """A layer over all bands. Its outputs come in rows of `BANDS`."""

    weights: Floats
    """(rows, inputs, BANDS / 2), two to a float."""
    bias: Floats


class Weights(NamedTuple):
    encode: Shared
    squeeze: Shared
    mix: Dense
    lstm: Dense
    context: Dense
    decode: Shared
    gain: Shared


class Network(NamedTuple):
    weights: Weights
    bands: Floats
    """Each band's encoding, then its context, then a row that starts with the log odds of near speech."""
    summary: Floats
    """The squeezed bands, then the frame's features."""
    hidden: Floats
    """The LSTM's input, then its output."""
    gates: Floats
    cells: Floats
    decoded: Floats
    gains: Floats


def _paired(weights: Floats) -> Floats:
    """Pack two bfloat16 weights into each float32, which halves the cache that a layer takes.

    The lower 16 bits hold a weight of the second half of the outputs. The upper 16 are chosen so that the
    whole float, lower bits included, is nearest to a weight of the first half: it is used as it is.
    """
    high, low = (
        half.view(np.uint32).astype(np.int64) for half in np.split(weights.astype(np.float32), 2, -1)
    )
    low = (low + 0x8000) >> 16
    high = np.maximum(high - low + 0x8000, high & 0x80000000) >> 16
    return (high << 16 | low).astype(np.uint32).view(np.float32)


def load_weights(file: Path) -> Weights:
    with np.load(file) as arrays:
        layers: list[Any] = []
        for name, kind in Weights.__annotations__.items():
            weights, bias = arrays[f"{name}.weights"], table(arrays[f"{name}.bias"])
            if kind is Dense:
                layers.append(Dense(table(_paired(weights * arrays[f"{name}.scale"])), bias))
            else:
                layers.append(Shared(table(weights), bias))
    return Weights(*layers)


@cache
def _bundled_weights() -> Weights:
    return load_weights(WEIGHTS_FILE)


def create() -> Network:
    return Network(
        _bundled_weights(),
        zeros(ENCODED + CONTEXT + 1, BANDS),
        zeros(SQUEEZED + 1, BANDS),
        zeros(2 * UNITS // BANDS, BANDS),
        zeros(4 * UNITS // BANDS, BANDS),
        zeros(UNITS // BANDS, BANDS),
        zeros(DECODED, BANDS),
        zeros(1, BANDS),
    )


@kernel
def _finish(sums: tuple[Lanes, ...], bias: Floats, lower_limit: float, out: Floats) -> None:
    for i, part in enumerate(sums):
        store(out, i * LANES, maximum(part + load(bias, i * LANES), lower_limit))


@kernel
def _shared(layer: Shared, inputs: Floats, lower_limit: float, out: Floats) -> None:
    for row in range(len(layer.bias)):
        a = b = c = d = splat(0)
        for i, weight in enumerate(layer.weights[row]):
            a += load(inputs, (i, 0)) * weight
            b += load(inputs, (i, LANES)) * weight
            c += load(inputs, (i, 2 * LANES)) * weight
            d += load(inputs, (i, 3 * LANES)) * weight
        _finish((a, b, c, d), layer.bias[row], lower_limit, out[row])


@kernel
def _dense(layer: Dense, inputs: Floats, lower_limit: float, out: Floats) -> None:
    flat = inputs.flat
    for row in range(len(layer.bias)):
        a = b = c = d = splat(0)
        for i in range(layer.weights.shape[1]):
            first, second = load(layer.weights, (row, i, 0)), load(layer.weights, (row, i, LANES))
            a += first * flat[i]
            b += second * flat[i]
            c += low_half(first) * flat[i]
            d += low_half(second) * flat[i]
        _finish((a, b, c, d), layer.bias[row], lower_limit, out[row])


@kernel
def _step_lstm(network: Network) -> None:
    # c = σ(f) c + σ(i) tanh(g)      h = σ(o) tanh(c)
    gates, cells, rows = network.gates, network.cells, len(network.cells)
    for row in range(rows):
        for first in range(0, BANDS, LANES):
            written = sigmoid(load(gates, (row, first))) * tanh(load(gates, (2 * rows + row, first)))
            kept = sigmoid(load(gates, (rows + row, first))) * load(cells, (row, first))
            # Unclipped, a cell could integrate for a whole call, far past the values seen in training.
            cell = clip(kept + written, CELL_LIMIT)
            store(cells, (row, first), cell)
            store(
                network.hidden,
                (rows + row, first),
                sigmoid(load(gates, (3 * rows + row, first))) * tanh(cell),
            )


@kernel
def run(network: Network, features: Features, strength: float) -> float:
    """Leave each band's gain, to the power of `strength`, in `gains`. Returns near speech's probability."""
    weights, bands, rectified, linear = network.weights, network.bands, 0.0, -1e30
    _shared(weights.encode, features.per_band, rectified, bands)
    _shared(weights.squeeze, bands, linear, network.summary)
    for first in range(0, FRAME_FEATURES, LANES):
        store(network.summary, (SQUEEZED, first), load(features.per_frame, first))
    _dense(weights.mix, network.summary, rectified, network.hidden)
    _dense(weights.lstm, network.hidden, linear, network.gates)
    _step_lstm(network)
    _dense(weights.context, network.hidden, linear, bands[ENCODED:])
    _shared(weights.decode, bands, rectified, network.decoded)
    _shared(weights.gain, network.decoded, linear, network.gains)
    for first in range(0, BANDS, LANES):
        # σ(z)ˢ = (1 + e⁻ᶻ)⁻ˢ
        odds_against = exp2(load(network.gains, (0, first)) * -_LOG2_E)
        store(network.gains, (0, first), exp2(log2(1 + odds_against) * -strength))
    return float(1 / (1 + np.exp(-bands[ENCODED + CONTEXT, 0])))
