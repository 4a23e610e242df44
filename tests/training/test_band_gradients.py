"""The hand-written gradients, against a plain NumPy form of the layers and its finite differences."""

import numpy as np
import pytest
from scipy.special import expit

from echocanceller.engine.compiled.kernel import table
from echocanceller.engine.suppression.band_layers import BLOCKS, CONTEXT, PASSED, TRACES, BandLayers, Shared
from echocanceller.engine.suppression.features import BAND_FEATURES
from training import band_gradients

SHAPES = [(1, 24, 20), (1, 4, 24), (1, 32, 49), (2, 16, 32), (2, 32, 56), (1, 2, 32)]


def plain(layers, features, context, traces):
    """The squeezed channels, the logits and the last traces, in float64."""

    def apply(layer, x, copy=0):
        return layer.weights[copy] @ x + layer.bias[copy]

    encoded = apply(layers.encode, features.astype(float)).clip(0)
    hidden, last = apply(layers.decode, np.concatenate([encoded, context, features], 2)).clip(0), []
    for block, distance in enumerate((1, 3)):
        gates, values = np.split(apply(layers.trace, hidden, block), 2, 2)
        traced = [traces[:, block]]
        for keep, value in zip(expit(gates), values, strict=True):
            traced.append(keep * traced[-1] + (1 - keep) * value)
        passed = np.pad(hidden[:, :, -PASSED:], [(0, 0)] * 3 + [(distance, distance)])
        inputs = np.concatenate([traced[1:], passed[..., :64], passed[..., -64:], hidden], 2)
        hidden = apply(layers.refine, inputs, block).clip(0)
        last.append(traced[-1])
    return apply(layers.squeeze, encoded), apply(layers.gain, hidden), np.stack(last, 1)


def test_the_layers_and_their_gradients_match_the_plain_form():
    random = np.random.default_rng(0)

    def draw(*shape, scale=1):
        return (scale * random.standard_normal(shape)).astype(np.float32)

    layers = BandLayers(
        *(Shared(table(draw(*s, scale=s[2] ** -0.5)), table(draw(*s[:2], 64))) for s in SHAPES)
    )
    features, context, traces = (
        draw(5, 2, BAND_FEATURES, 64),
        draw(5, 2, CONTEXT, 64),
        draw(2, BLOCKS, TRACES, 64),
    )
    squeezed, (logits, traced) = (
        band_gradients.squeeze(layers, features),
        band_gradients.answer(layers, features, context, traces),
    )
    for ours, truth in zip(
        (squeezed, logits, traced[-1]), plain(layers, features, context, traces), strict=True
    ):
        assert ours == pytest.approx(truth, abs=2e-3)

    of_squeezed, of_logits = draw(*squeezed.shape), draw(*logits.shape)
    first = band_gradients.squeeze_gradients(layers, features, of_squeezed)
    second, of_context = band_gradients.answer_gradients(layers, features, context, traced, of_logits)

    def loss(layers, context):
        squeezed, logits, _ = plain(layers, features, context, traces)
        return np.sum(squeezed * of_squeezed) + np.sum(logits * of_logits)

    def assert_slope(gradient, moved):
        step = 1e-7 * np.sign(gradient, dtype=float)
        assert moved(step) - loss(layers, context) == pytest.approx(np.sum(gradient * step), rel=0.01)

    assert_slope(of_context, lambda step: loss(layers, context + step))
    for name, layer in layers._asdict().items():
        for part, value in layer._asdict().items():
            gradient = sum(getattr(getattr(x, name), part) for x in (first, second))

            def moved(step, name=name, layer=layer, part=part, value=value):
                return loss(layers._replace(**{name: layer._replace(**{part: value + step})}), context)

            assert_slope(gradient, moved)
