"""The engine's own band layers over a batch of calls, and their gradients.

In PyTorch these thin layers are bound by memory. Here a frame's activations stay in the cache, and are
computed again for the backward pass. Arrays are (time, calls, channels, bands).
"""

from typing import Any

import numba
import numpy as np

from echocanceller.engine.compiled.functions import sigmoid
from echocanceller.engine.compiled.kernel import Floats, clear, copy, kernel, zeros
from echocanceller.engine.compiled.lanes import LANES, Lanes, is_positive, load, store
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.band_layers import (
    BLOCK_INPUTS,
    BLOCKS,
    DECODER_INPUTS,
    ENCODED,
    FIRST_FEATURE,
    FIRST_HIDDEN,
    FIRST_PASSED,
    PASSED,
    SQUEEZED,
    TRACES,
    BandLayers,
    Shared,
    decode,
    encode,
    neighbour_distance,
)

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False}
_compiled = numba.njit(**_OPTIONS)
Row = tuple[Lanes, Lanes, Lanes, Lanes]
# A frame's decoder inputs, the squeezed channels, the blocks' inputs, the traces' gates, the logits.
Activations = tuple[Floats, Floats, Floats, Floats, Floats]


def _activations() -> Activations:
    return (
        zeros(DECODER_INPUTS, BANDS),
        zeros(SQUEEZED, BANDS),
        zeros(BLOCKS + 1, BLOCK_INPUTS, BANDS),
        zeros(BLOCKS, 2 * TRACES, BANDS),
        zeros(2, BANDS),
    )


@kernel
def _row(array: Floats, row: int) -> Row:
    return (
        load(array, (row, 0)),
        load(array, (row, LANES)),
        load(array, (row, 2 * LANES)),
        load(array, (row, 3 * LANES)),
    )


@kernel
def _plus(total: Row, row: Row, factor: float) -> Row:
    a, b, c, d = total
    return a + row[0] * factor, b + row[1] * factor, c + row[2] * factor, d + row[3] * factor


@kernel
def _store_row(array: Floats, row: int, values: Row) -> None:
    for i, part in enumerate(values):
        store(array, (row, i * LANES), part)


@kernel
def _add_product(sums: Floats, row: int, i: int, x: Row, y: Row) -> None:
    total = load(sums, (row, i * LANES)) + x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]
    store(sums, (row, i * LANES), total)


@kernel
def _back(layer: Shared, sums: Shared, copy: int, inputs: Floats, of_out: Floats, of_inputs: Floats) -> None:
    """Add to a layer's gradient in `sums`, by lane, and to that of as many inputs as `of_inputs` has.

    Rows are taken in pairs, which halves the loads.
    """
    weights, of_weights, of_bias = layer.weights[copy], sums.weights[copy], sums.bias[copy]
    for row in range(0, len(weights), 2):
        first, second = _row(of_out, row), _row(of_out, row + 1)
        _store_row(of_bias, row, _plus(_row(of_bias, row), first, 1.0))
        _store_row(of_bias, row + 1, _plus(_row(of_bias, row + 1), second, 1.0))
        for i in range(weights.shape[1]):
            x = _row(inputs, i)
            _add_product(of_weights, row, i, first, x)
            _add_product(of_weights, row + 1, i, second, x)
    for i in range(0, len(of_inputs), 2):
        j = min(i + 1, len(of_inputs) - 1)
        first, second = _row(of_inputs, i), _row(of_inputs, j)
        for row in range(len(weights)):
            gradient = _row(of_out, row)
            first, second = _plus(first, gradient, weights[row, i]), _plus(second, gradient, weights[row, j])
        _store_row(of_inputs, i, first)
        _store_row(of_inputs, j, second)


@kernel
def _back_through_rectifier(out: Floats, gradient: Floats) -> None:
    for row in range(len(out)):
        for first in range(0, BANDS, LANES):
            store(gradient, (row, first), load(gradient, (row, first)) * is_positive(load(out, (row, first))))


@kernel
def _back_through_traces(
    gates: Floats, before: Floats, of_traces: Floats, later: Floats, out: Floats
) -> None:
    """`later` holds the traces' gradient from the frames after, and gets that of `before`."""
    for row in range(TRACES):
        for first in range(0, BANDS, LANES):
            keep, value = sigmoid(load(gates, (row, first))), load(gates, (TRACES + row, first))
            gradient = load(of_traces, (row, first)) + load(later, (row, first))
            store(out, (row, first), gradient * (load(before, (row, first)) - value) * keep * (1 - keep))
            store(out, (TRACES + row, first), gradient * (1 - keep))
            store(later, (row, first), gradient * keep)


@kernel
def _back_through_passing(distance: int, gradient: Floats) -> None:
    for row in range(PASSED):
        passed, below, above = (
            gradient[FIRST_PASSED + row],
            gradient[TRACES + row],
            gradient[TRACES + PASSED + row],
        )
        for band in range(BANDS - distance):
            passed[band] += below[distance:][band]
        for band in range(BANDS - distance):
            passed[distance:][band] += above[band]


@kernel
def _back_through_encoder(layers: BandLayers, sums: BandLayers, inputs: Floats, of_inputs: Floats) -> None:
    _back_through_rectifier(inputs[:ENCODED], of_inputs)
    _back(layers.encode, sums.encode, 0, inputs[FIRST_FEATURE:], of_inputs, of_inputs[:0])


@_compiled
def _squeeze(layers: BandLayers, features: Floats, inputs: Floats, squeezed: Floats) -> None:
    for frame in range(len(features)):
        for call in range(features.shape[1]):
            copy(features[frame, call], inputs[FIRST_FEATURE:])
            encode(layers, inputs, squeezed[frame, call])


@_compiled
def _squeeze_back(
    layers: BandLayers,
    sums: BandLayers,
    features: Floats,
    of_squeezed: Floats,
    kept: Activations,
    of: Activations,
) -> None:
    inputs, of_encoded = kept[0], of[0][:ENCODED]
    for frame in range(len(features)):
        for call in range(features.shape[1]):
            copy(features[frame, call], inputs[FIRST_FEATURE:])
            encode(layers, inputs, kept[1])
            clear(of_encoded)
            _back(layers.squeeze, sums.squeeze, 0, inputs, of_squeezed[frame, call], of_encoded)
            _back_through_encoder(layers, sums, inputs, of_encoded)


@kernel
def _run_frame(
    layers: BandLayers, features: Floats, context: Floats, traces: Floats, kept: Activations
) -> None:
    inputs, squeezed, channels, gates, logits = kept
    copy(features, inputs[FIRST_FEATURE:])
    copy(context, inputs[ENCODED:])
    for block in range(BLOCKS):
        copy(traces[block], channels[block])
    encode(layers, inputs, squeezed)
    decode(layers, inputs, channels, gates, logits)


@kernel
def _run_frame_back(
    layers: BandLayers,
    sums: BandLayers,
    traces: Floats,
    of_traces: Floats,
    kept: Activations,
    of: Activations,
) -> None:
    """From the gradient of the logits and of the new traces, to that of the inputs and of `traces`."""
    inputs, _, channels, gates, _ = kept
    of_inputs, of_channels, of_gates = of[0][:FIRST_FEATURE], of[2], of[3][0]
    clear(of_inputs)
    clear(of_channels)
    hidden, of_hidden = channels[BLOCKS, FIRST_HIDDEN:], of_channels[BLOCKS, FIRST_HIDDEN:]
    _back(layers.gain, sums.gain, 0, hidden, of[4], of_hidden)
    for block in range(BLOCKS - 1, -1, -1):
        _back_through_rectifier(hidden, of_hidden)
        _back(layers.refine, sums.refine, block, channels[block], of_hidden, of_channels[block])
        _back_through_passing(neighbour_distance(block), of_channels[block])
        _back_through_traces(gates[block], traces[block], of_channels[block], of_traces[block], of_gates)
        hidden, of_hidden = channels[block, FIRST_HIDDEN:], of_channels[block, FIRST_HIDDEN:]
        _back(layers.trace, sums.trace, block, hidden, of_gates, of_hidden)
    _back_through_rectifier(hidden, of_hidden)
    _back(layers.decode, sums.decode, 0, inputs, of_hidden, of_inputs)
    _back_through_encoder(layers, sums, inputs, of_inputs)


@_compiled
def _answer(
    layers: BandLayers, features: Floats, context: Floats, traces: Floats, logits: Floats, kept: Activations
) -> None:
    for frame in range(len(features)):
        for call in range(features.shape[1]):
            _run_frame(layers, features[frame, call], context[frame, call], traces[frame, call], kept)
            copy(kept[4], logits[frame, call])
            for block in range(BLOCKS):
                copy(kept[2][block, :TRACES], traces[frame + 1, call, block])


@_compiled
def _answer_back(
    layers: BandLayers,
    sums: BandLayers,
    given: tuple[Floats, Floats, Floats],
    gradients: tuple[Floats, Floats, Floats],
    kept: Activations,
    of: Activations,
) -> None:
    (features, context, traces), (of_logits, of_context, of_traces) = given, gradients
    for frame in range(len(features) - 1, -1, -1):
        for call in range(features.shape[1]):
            _run_frame(layers, features[frame, call], context[frame, call], traces[frame, call], kept)
            copy(of_logits[frame, call], of[4])
            _run_frame_back(layers, sums, traces[frame, call], of_traces[call], kept, of)
            copy(of[0][ENCODED:FIRST_FEATURE], of_context[frame, call])


def _empty_sums(layers: BandLayers) -> BandLayers:
    return BandLayers(
        *(Shared(zeros(*w.shape[:2], w.shape[2] * LANES), zeros(*bias.shape)) for w, bias in layers)
    )


def _added_up(sums: BandLayers) -> BandLayers:
    return BandLayers(*(Shared(w.reshape(*w.shape[:2], -1, LANES).sum(-1), bias) for w, bias in sums))


def squeeze(layers: BandLayers, features: Floats) -> Floats:
    squeezed = zeros(*features.shape[:2], SQUEEZED, BANDS)
    _squeeze(layers, features, zeros(DECODER_INPUTS, BANDS), squeezed)
    return squeezed


def squeeze_gradients(layers: BandLayers, features: Floats, of_squeezed: Floats) -> BandLayers:
    sums = _empty_sums(layers)
    _squeeze_back(layers, sums, features, of_squeezed, _activations(), _activations())
    return _added_up(sums)


def answer(
    layers: BandLayers, features: Floats, context: Floats, first_traces: Floats
) -> tuple[Floats, Floats]:
    """The logits, and traces before each frame and after the last, each (calls, blocks, traces, bands)."""
    frames, calls = features.shape[:2]
    logits, traces = zeros(frames, calls, 2, BANDS), np.empty((frames + 1, *first_traces.shape), np.float32)
    traces[0] = first_traces
    _answer(layers, features, context, traces, logits, _activations())
    return logits, traces


def answer_gradients(
    layers: BandLayers, features: Floats, context: Floats, traces: Floats, of_logits: Floats
) -> tuple[BandLayers, Floats]:
    """Of the layers and of the context, given the traces that `answer` returned."""
    sums, of_context = _empty_sums(layers), np.empty_like(context)
    gradients = of_logits, of_context, zeros(*traces.shape[1:])
    _answer_back(layers, sums, (features, context, traces), gradients, _activations(), _activations())
    return _added_up(sums), of_context
