"""The network of `echocanceller.engine.suppression.network` for PyTorch, and its file of weights."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from echocanceller.engine.compiled.kernel import table
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.band_layers import (
    BLOCK_INPUTS,
    BLOCKS,
    CONTEXT,
    DECODER_INPUTS,
    ENCODED,
    FIRST_HIDDEN,
    HIDDEN,
    SQUEEZED,
    TRACES,
    BandLayers,
    Shared,
)
from echocanceller.engine.suppression.features import BAND_FEATURES, FRAME_FEATURES
from echocanceller.engine.suppression.network import CELL_LIMIT, UNITS
from training import band_gradients

# Copies, outputs and inputs, in the order of `BandLayers`.
_BAND_SHAPES = {
    "encode": (1, ENCODED, BAND_FEATURES),
    "squeeze": (1, SQUEEZED, ENCODED),
    "decode": (1, HIDDEN, DECODER_INPUTS),
    "trace": (BLOCKS, 2 * TRACES, HIDDEN),
    "refine": (BLOCKS, HIDDEN, BLOCK_INPUTS),
    "gain": (1, 2, HIDDEN),
}


class Memory(NamedTuple):
    hidden: Tensor
    cells: Tensor
    traces: Tensor

    def where(self, keeps: Tensor) -> "Memory":
        """Emptied for the calls that do not keep it."""
        return Memory(*(part * keeps.view(-1, *[1] * (part.ndim - 1)) for part in self))


class Answer(NamedTuple):
    """Logits: (time, calls, bands) of the gain and of the share, and (time, calls) of a voice."""

    gain: Tensor
    share: Tensor
    speaking: Tensor


def empty_memory(calls: int) -> Memory:
    return Memory(
        torch.zeros(calls, UNITS), torch.zeros(calls, UNITS), torch.zeros(calls, BLOCKS, TRACES, BANDS)
    )


def _band_layers(values: Sequence[Tensor]) -> BandLayers:
    arrays = [table(value.detach().numpy()) for value in values]
    return BandLayers(*map(Shared, arrays[::2], arrays[1::2]))


def _tensors(layers: BandLayers) -> list[Tensor]:
    return [torch.from_numpy(array) for layer in layers for array in layer]


class _Squeeze(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, features: Tensor, *values: Tensor) -> Tensor:
        context.given = _band_layers(values), features.numpy()
        return torch.from_numpy(band_gradients.squeeze(*context.given))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        layers, features = context.given
        return None, *_tensors(
            band_gradients.squeeze_gradients(layers, features, gradients[0].contiguous().numpy())
        )


class _Answer(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *given: Tensor) -> tuple[Tensor, Tensor]:
        """From the features, the bands' context, the traces, and the layers' values."""
        layers, (features, band_context, traces) = (
            _band_layers(given[3:]),
            (x.detach().numpy() for x in given[:3]),
        )
        logits, traces = band_gradients.answer(layers, features, band_context, traces)
        context.given = layers, features, band_context, traces
        last_traces = torch.tensor(traces[-1])
        context.mark_non_differentiable(last_traces)
        return torch.from_numpy(logits), last_traces

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        layers, features, band_context, traces = context.given
        of_layers, of_context = band_gradients.answer_gradients(
            layers, features, band_context, traces, gradients[0].contiguous().numpy()
        )
        return None, torch.from_numpy(of_context), None, *_tensors(of_layers)


class _SharedValues(nn.Module):
    """Each copy is a matrix of its own, as the optimiser needs."""

    def __init__(self, copies: int, outputs: int, inputs: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList(torch.randn(copies, outputs, inputs).div(inputs**0.5).unbind())
        self.bias = nn.ParameterList(torch.zeros(copies, outputs, BANDS).unbind())


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = {name: _SharedValues(*shape) for name, shape in _BAND_SHAPES.items()}
        self.bands = nn.ModuleDict(layers)
        self.mix = nn.Linear(SQUEEZED * BANDS + FRAME_FEATURES, UNITS)
        self.lstm = nn.LSTM(UNITS, UNITS)
        self.context = nn.Linear(2 * UNITS, CONTEXT * BANDS)
        with torch.no_grad():
            # Gates that start with memories from 2 to 200 frames learn long context far sooner.
            frames = torch.logspace(0.3, 2.3, UNITS)
            self.lstm.get_parameter("bias_hh_l0")[: 2 * UNITS] = torch.cat([-frames.log(), frames.log()])
            for bias, weights in zip(layers["trace"].bias, layers["refine"].weights, strict=True):
                bias[:TRACES] = torch.linspace(-1, 4, TRACES)[:, None]
                # A block starts close to passing its input on, like a residual layer.
                weights.mul_(0.5)[:, FIRST_HIDDEN:] += 0.8 * torch.eye(HIDDEN)

    def band_values(self) -> list[Tensor]:
        """Each band layer's weights and bias."""
        return [torch.stack(list(x.parameters())) for layer in self.bands.values() for x in layer.children()]

    def forward(self, per_band: Tensor, per_frame: Tensor, memory: Memory) -> tuple[Answer, Memory]:
        """From features of (time, calls, features, bands) and (time, calls, features)."""
        values = self.band_values()
        mixed = self.mix(torch.cat([_Squeeze.apply(per_band, *values).flatten(2), per_frame], -1)).relu()
        remembered, (hidden, cells) = self.lstm(mixed, (memory.hidden[None], memory.cells[None]))
        context = self.context(torch.cat([mixed, remembered], -1)).unflatten(2, (CONTEXT, BANDS))
        logits, traces = _Answer.apply(per_band, context, memory.traces, *values)
        memory = Memory(hidden[0].detach(), cells[0].detach().clamp(-CELL_LIMIT, CELL_LIMIT), traces)
        gain, share = logits.unbind(2)
        return Answer(gain, share, context[:, :, -1, 0]), memory


def export(network: Network, file: Path) -> None:
    values = {name: value.detach().numpy() for name, value in network.named_parameters()}
    values["lstm.weight"] = np.hstack([values["lstm.weight_ih_l0"], values["lstm.weight_hh_l0"]])
    values["lstm.bias"] = values["lstm.bias_ih_l0"] + values["lstm.bias_hh_l0"]
    arrays: dict[str, Any] = {}
    for name, layer in _band_layers(network.band_values())._asdict().items():
        arrays[f"{name}.weights"], arrays[f"{name}.bias"] = layer
    for name in ("mix", "lstm", "context"):
        weights = values[f"{name}.weight"]
        scale = np.abs(weights).max() / 32767
        rows = weights.reshape(-1, BANDS, weights.shape[1]).transpose(0, 2, 1)
        arrays[f"{name}.weights"] = np.rint(rows / scale).astype(np.int16, order="C")
        arrays[f"{name}.scale"], arrays[f"{name}.bias"] = scale, values[f"{name}.bias"].reshape(-1, BANDS)
    np.savez(file, allow_pickle=False, **arrays)


def start_from(network: Network, file: Path) -> None:
    """Take the weights of an exported network."""
    values: dict[str, NDArray[np.floating]] = {}
    with np.load(file) as arrays:
        for key in (f"{name}.{part}" for name in _BAND_SHAPES for part in Shared._fields):
            values |= {f"bands.{key}.{copy}": value for copy, value in enumerate(arrays[key])}
        for name in ("mix", "lstm", "context"):
            values[f"{name}.weight"] = np.hstack(arrays[f"{name}.weights"]).T * arrays[f"{name}.scale"]
            values[f"{name}.bias"] = arrays[f"{name}.bias"].ravel()
    values["lstm.weight_ih_l0"], values["lstm.weight_hh_l0"] = np.hsplit(values.pop("lstm.weight"), 2)
    values["lstm.bias_ih_l0"] = values["lstm.bias_hh_l0"] = values.pop("lstm.bias") / 2
    network.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
