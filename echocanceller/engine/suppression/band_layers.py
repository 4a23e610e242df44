"""The network's layers within a band. All bands share their weights, so what is learned in one holds in all.

    features ─► encode ─► squeeze ─► (the layers over all bands) ─► context
       └──────────┴───────────────────────────────────────────────────┴─► decode ─► block ─► block ─► gain

A block refines a band's channels from its traces and from what its neighbours pass it. A trace is an average
over time, whose memory the network sets in each frame. An array here has a row of bands for each channel.
"""

from typing import NamedTuple

from echocanceller.engine.compiled.functions import sigmoid
from echocanceller.engine.compiled.kernel import Floats, kernel, smooth
from echocanceller.engine.compiled.lanes import LANES, Lanes, load, maximum, splat, store
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.features import BAND_FEATURES

ENCODED, SQUEEZED, CONTEXT, HIDDEN, TRACES, PASSED, BLOCKS = 24, 4, 5, 32, 8, 8, 2
# The decoder's input: the encoded channels, the context, and the features.
FIRST_FEATURE = ENCODED + CONTEXT
DECODER_INPUTS = FIRST_FEATURE + BAND_FEATURES
# A block's input: its traces, what the bands below and above pass, and the hidden channels. The last of
# those are the ones passed on.
FIRST_HIDDEN = TRACES + 2 * PASSED
BLOCK_INPUTS = FIRST_HIDDEN + HIDDEN
FIRST_PASSED = BLOCK_INPUTS - PASSED
# Lower limits on a layer's output.
RECTIFIED, LINEAR = 0.0, -1e30


class Shared(NamedTuple):
    weights: Floats
    """(copies, outputs, inputs). A block's layers have a copy for each block, and the others have one."""
    bias: Floats
    """(copies, outputs, bands)"""


class BandLayers(NamedTuple):
    encode: Shared
    squeeze: Shared
    decode: Shared
    trace: Shared
    refine: Shared
    gain: Shared


@kernel
def finish_row(sums: tuple[Lanes, ...], bias: Floats, lower_limit: float, out: Floats) -> None:
    for i, part in enumerate(sums):
        store(out, i * LANES, maximum(part + load(bias, i * LANES), lower_limit))


@kernel
def _apply(layer: Shared, copy: int, inputs: Floats, lower_limit: float, out: Floats) -> None:
    for row in range(layer.weights.shape[1]):
        a = b = c = d = splat(0)
        for i, weight in enumerate(layer.weights[copy, row]):
            a += load(inputs, (i, 0)) * weight
            b += load(inputs, (i, LANES)) * weight
            c += load(inputs, (i, 2 * LANES)) * weight
            d += load(inputs, (i, 3 * LANES)) * weight
        finish_row((a, b, c, d), layer.bias[copy, row], lower_limit, out[row])


@kernel
def neighbour_distance(block: int) -> int:
    return 1 + 2 * block


@kernel
def _trace_and_pass(gates: Floats, distance: int, channels: Floats) -> None:
    # t = σ(k) t + (1 − σ(k)) v
    for row in range(TRACES):
        for first in range(0, BANDS, LANES):
            keep, value = sigmoid(load(gates, (row, first))), load(gates, (TRACES + row, first))
            store(channels, (row, first), smooth(value, load(channels, (row, first)), keep))
    for row in range(PASSED):
        for first in (0, LANES, 2 * LANES, BANDS - LANES - distance):
            below, above = TRACES + row, TRACES + PASSED + row
            store(channels, (below, first + distance), load(channels, (FIRST_PASSED + row, first)))
            store(channels, (above, first), load(channels, (FIRST_PASSED + row, first + distance)))


@kernel
def encode(layers: BandLayers, inputs: Floats, squeezed: Floats) -> None:
    """Fill the encoded rows of the decoder's `inputs` from its features, and squeeze them."""
    _apply(layers.encode, 0, inputs[FIRST_FEATURE:], RECTIFIED, inputs)
    _apply(layers.squeeze, 0, inputs, LINEAR, squeezed)


@kernel
def decode(layers: BandLayers, inputs: Floats, channels: Floats, gates: Floats, logits: Floats) -> None:
    """`channels` has each block's input, with the last frame's traces, and then the last block's output."""
    _apply(layers.decode, 0, inputs, RECTIFIED, channels[0, FIRST_HIDDEN:])
    for block in range(BLOCKS):
        _apply(layers.trace, block, channels[block, FIRST_HIDDEN:], LINEAR, gates[block])
        _trace_and_pass(gates[block], neighbour_distance(block), channels[block])
        _apply(layers.refine, block, channels[block], RECTIFIED, channels[block + 1, FIRST_HIDDEN:])
    _apply(layers.gain, 0, channels[BLOCKS, FIRST_HIDDEN:], LINEAR, logits)
