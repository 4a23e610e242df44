"""The network's layers within a band. All bands share their weights, so what is learned in one holds in all.

    features ─► encode ─► squeeze ─► (the layers over all bands) ─► context
       └──────────┴───────────────────────────────────────────────────┴─► decode ─► block ─► … ─► answer

"Block" here is a group of layers, which refines a band's channels from its traces and from other bands'
channels. A trace is a gated recurrent unit with no feedback into its gate: an exponential average whose
memory the network sets in each frame. A spread is a learned matrix that mixes channels across the bands.
An array here has a row of bands for each channel, and every width comes from the weights.
"""

from typing import NamedTuple

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.jit.functions import sigmoid
from echocanceller.jit.kernel import Floats, kernel, smooth
from echocanceller.jit.lanes import LANES, Lanes, load, maximum, splat, store

RECTIFIED = 0.0  # The lower limit on a layer's output that makes it a ReLU.
LINEAR = -1e30  # The lower limit that leaves it linear.


class Shared(NamedTuple):
    """A 1 × 1 convolution over the bands, with a bias for each band."""

    weights: Floats
    """(copies, outputs, inputs). A block's layers have a copy for each block, and the others have one."""
    bias: Floats
    """(copies, outputs, bands)"""


class BandLayers(NamedTuple):
    encode: Shared
    squeeze: Shared
    decode: Shared
    """Its inputs are the encoded channels, the context, and the features."""
    trace: Shared
    refine: Shared
    """Its inputs are the traces, the passed channels as each spread gives them, and the hidden channels."""
    answer: Shared
    spreads: Floats
    """(blocks, spreads, bands, bands): how much of its last hidden channels a band passes to each other."""


@kernel
def finish_row(sums: tuple[Lanes, ...], bias: Floats, lower_limit: float, out: Floats) -> None:
    """Add the bias to a row of `BANDS` sums, and apply the activation."""
    for i, part in enumerate(sums):
        store(out, i * LANES, maximum(part + load(bias, i * LANES), lower_limit))


@kernel
def _weighted_sum(weights: Floats, rows: Floats) -> tuple[Lanes, ...]:
    """Σ weights[i] rows[i], as the four vectors that make up a row."""
    a = b = c = d = splat(0)
    for i, weight in enumerate(weights):
        a += load(rows, (i, 0)) * weight
        b += load(rows, (i, LANES)) * weight
        c += load(rows, (i, 2 * LANES)) * weight
        d += load(rows, (i, 3 * LANES)) * weight
    return a, b, c, d


@kernel
def _apply(layer: Shared, copy: int, inputs: Floats, lower_limit: float, out: Floats) -> None:
    for row in range(layer.weights.shape[1]):
        finish_row(
            _weighted_sum(layer.weights[copy, row], inputs), layer.bias[copy, row], lower_limit, out[row]
        )


@kernel
def _trace(gates: Floats, out: Floats) -> None:
    # t = σ(k) t + (1 − σ(k)) v
    traces = len(gates) // 2
    for row in range(traces):
        for first in range(0, BANDS, LANES):
            keep, value = sigmoid(load(gates, (row, first))), load(gates, (traces + row, first))
            store(out, (row, first), smooth(value, load(out, (row, first)), keep))


@kernel
def _spread(spreads: Floats, hidden: Floats, out: Floats) -> None:
    passed = len(out) // len(spreads)
    for spread in range(len(spreads)):
        for row in range(passed):
            for i, part in enumerate(_weighted_sum(hidden[len(hidden) - passed + row], spreads[spread])):
                store(out, (spread * passed + row, i * LANES), part)


@kernel
def encode(layers: BandLayers, features: Floats, encoded: Floats, squeezed: Floats) -> None:
    _apply(layers.encode, 0, features, RECTIFIED, encoded)
    _apply(layers.squeeze, 0, encoded, LINEAR, squeezed)


@kernel
def decode(layers: BandLayers, inputs: Floats, channels: Floats, gates: Floats, logits: Floats) -> None:
    """`channels` has each block's input, with the last frame's traces, and then the last block's output."""
    blocks, hidden, block_inputs = layers.refine.weights.shape
    first_hidden = block_inputs - hidden
    _apply(layers.decode, 0, inputs, RECTIFIED, channels[0, first_hidden:])
    for block in range(blocks):
        _apply(layers.trace, block, channels[block, first_hidden:], LINEAR, gates)
        _trace(gates, channels[block])
        _spread(
            layers.spreads[block],
            channels[block, first_hidden:],
            channels[block, len(gates) // 2 : first_hidden],
        )
        _apply(layers.refine, block, channels[block], RECTIFIED, channels[block + 1, first_hidden:])
    _apply(layers.answer, 0, channels[blocks, first_hidden:], LINEAR, logits)
