"""The learned suppressor: a recurrent network that judges each band, and says what the user does.

    the bands, squeezed ─┬─► mix ─► LSTM ─► context for each band
    the frame's features ┘

These layers span all bands, and `band_layers.py` has those within a band.

Frames overlap so much that every second one holds nearly all there is to learn, and the network is trained on
those. So even and odd frames each have a memory of their own, and the odd ones can be left out.
`training/` writes the weights, in two sizes.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression import band_layers
from echocanceller.engine.suppression.band_layers import LINEAR, RECTIFIED, BandLayers, Shared, finish_row
from echocanceller.engine.suppression.features import BAND_FEATURES, FRAME_FEATURES, Features
from echocanceller.jit.functions import clip, exp2, log2, sigmoid, tanh
from echocanceller.jit.kernel import Floats, copy, kernel, table, zeros
from echocanceller.jit.lanes import LANES, Lanes, load, low_half, splat, store, total

# The rows of `logits`.
_GAIN = 0  # Each band's gain.
_MAIN_WEIGHT = 1  # How far each band's error moves from the blend to the main filter's.
_FIRST_VOTE = 2  # From here on, each band's vote on one of `probabilities`.

# The entries of `probabilities`.
TURN = 0  # The user has made a sound within 0.75 s.
VOICE = 1  # They speak or sing now.
SOUND = 2  # They make any sound now.

CELL_LIMIT = 8.0  # The LSTM's cells are clipped here.
_LOG2_E = 1.442695  # eˣ is computed as a power of two.


class Dense(NamedTuple):
    """A layer over all bands. Its outputs come in rows of `BANDS`."""

    weights: Floats
    """(rows, inputs, BANDS / 2), two to a float."""
    bias: Floats


class Weights(NamedTuple):
    bands: BandLayers
    mix: Dense
    lstm: Dense
    context: Dense


class Network(NamedTuple):
    weights: Weights
    inputs: Floats
    """The band decoder's. The last row of context starts with its own votes."""
    summary: Floats
    """The squeezed bands, then the frame's features."""
    hidden: Floats
    """The LSTM's input, then its output: for even and for odd frames, as are `cells` and `channels`."""
    gates: Floats
    cells: Floats
    channels: Floats
    trace_gates: Floats
    logits: Floats
    probabilities: Floats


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


def weights_file(size: str) -> Path:
    return Path(__file__).with_name(f"{size}_network.npz")


def load_weights(file: Path) -> Weights:
    with np.load(file) as arrays:
        shared = (
            Shared(table(arrays[f"{x}.weights"]), table(arrays[f"{x}.bias"])) for x in BandLayers._fields[:-1]
        )
        dense = (
            Dense(table(_paired(arrays[f"{x}.weights"])), table(arrays[f"{x}.bias"]))
            for x in Weights._fields[1:]
        )
        return Weights(BandLayers._make([*shared, table(arrays["spreads"])]), *dense)


@cache
def _bundled_weights(size: str) -> Weights:
    return load_weights(weights_file(size))


def create(size: str) -> Network:
    return with_weights(_bundled_weights(size))


def with_weights(weights: Weights) -> Network:
    layers, unit_rows = weights.bands, len(weights.mix.bias)
    blocks, _, block_inputs = layers.refine.weights.shape
    return Network(
        weights,
        inputs=zeros(layers.decode.weights.shape[2], BANDS),
        summary=zeros(layers.squeeze.weights.shape[1] + 1, BANDS),
        hidden=zeros(2, 2 * unit_rows, BANDS),
        gates=zeros(4 * unit_rows, BANDS),
        cells=zeros(2, unit_rows, BANDS),
        channels=zeros(2, blocks + 1, block_inputs, BANDS),
        trace_gates=zeros(*layers.trace.bias.shape[1:]),
        logits=zeros(*layers.answer.bias.shape[1:]),
        probabilities=zeros(SOUND + 1),
    )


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
        finish_row((a, b, c, d), layer.bias[row], lower_limit, out[row])


@kernel
def _step_lstm(gates: Floats, cells: Floats, hidden: Floats) -> None:
    # c = σ(f) c + σ(i) tanh(g)      h = σ(o) tanh(c)
    rows = len(cells)
    for row in range(rows):
        for first in range(0, BANDS, LANES):
            written = sigmoid(load(gates, (row, first))) * tanh(load(gates, (2 * rows + row, first)))
            kept = sigmoid(load(gates, (rows + row, first))) * load(cells, (row, first))
            # Unclipped, a cell could integrate for a whole call, far past the values seen in training.
            cell = clip(kept + written, CELL_LIMIT)
            store(cells, (row, first), cell)
            store(hidden, (rows + row, first), sigmoid(load(gates, (3 * rows + row, first))) * tanh(cell))


@kernel
def _count_votes(votes: Floats, from_context: Floats, probabilities: Floats) -> None:
    """Each probability is σ(the mean of the bands' votes + the LSTM's own)."""
    for row in range(len(votes)):
        added = splat(0)
        for first in range(0, BANDS, LANES):
            added += load(votes, (row, first))
        probabilities[row] = 1 / (1 + np.exp(-total(added) / BANDS - from_context[row]))


@kernel
def run(network: Network, features: Features, parity: int) -> None:
    """Fill `logits` and `probabilities` for an even (0) or odd (1) frame."""
    weights, inputs, hidden, logits = network.weights, network.inputs, network.hidden[parity], network.logits
    first_feature = len(inputs) - BAND_FEATURES
    context = inputs[first_feature - len(weights.context.bias) : first_feature]
    copy(features.per_band, inputs[first_feature:])
    band_layers.encode(weights.bands, features.per_band, inputs, network.summary)
    for first in range(0, FRAME_FEATURES, LANES):
        store(network.summary, (len(network.summary) - 1, first), load(features.per_frame, first))
    _dense(weights.mix, network.summary, RECTIFIED, hidden)
    _dense(weights.lstm, hidden, LINEAR, network.gates)
    _step_lstm(network.gates, network.cells[parity], hidden)
    _dense(weights.context, hidden, LINEAR, context)
    band_layers.decode(weights.bands, inputs, network.channels[parity], network.trace_gates, logits)
    _count_votes(logits[_FIRST_VOTE:], context[-1], network.probabilities)


@kernel
def gain(network: Network, first: int, exponent: float) -> Lanes:
    # σ(z)ˢ = (1 + e⁻ᶻ)⁻ˢ
    odds_against = exp2(load(network.logits, (_GAIN, first)) * -_LOG2_E)
    return exp2(log2(1 + odds_against) * -exponent)


@kernel
def main_weight(network: Network, first: int) -> Lanes:
    """How far to go from the subband filters' blended error to the main one's, which spares a voice."""
    return sigmoid(load(network.logits, (_MAIN_WEIGHT, first)))
