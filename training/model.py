"""The network of `echocanceller.engine.suppression.network` in PyTorch, and the export of its weights."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.features import BAND_FEATURES, FRAME_FEATURES
from echocanceller.engine.suppression.network import CELL_LIMIT, CONTEXT, DECODED, ENCODED, SQUEEZED, UNITS

Memory = tuple[Tensor, Tensor]


class Shared(nn.Module):
    """The same weights in every band, on (channels, frames × bands), and a bias for each band."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.randn(outputs, inputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1, BANDS))

    def forward(self, x: Tensor) -> Tensor:
        y = (self.weights @ x.flatten(1)).unflatten(1, (-1, BANDS))
        return y.add_(self.bias.to(y.dtype))


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = Shared(BAND_FEATURES, ENCODED)
        self.squeeze = Shared(ENCODED, SQUEEZED)
        self.mix = nn.Linear(SQUEEZED * BANDS + FRAME_FEATURES, UNITS)
        self.lstm = nn.LSTM(UNITS, UNITS)
        self.context = nn.Linear(2 * UNITS, CONTEXT * BANDS + 1)
        self.decode = Shared(ENCODED + CONTEXT, DECODED)
        self.gain = Shared(DECODED, 1)
        # Forget gates that start with memories from 2 to 200 frames learn long context far sooner.
        with torch.no_grad():
            frames = torch.logspace(0.3, 2.3, UNITS)
            self.lstm.get_parameter("bias_hh_l0")[: 2 * UNITS] = torch.cat([-frames.log(), frames.log()])

    def forward(
        self, per_band: Tensor, per_frame: Tensor, memory: Memory | None = None
    ) -> tuple[Tensor, Tensor, Memory]:
        """From (features, time, batch, bands) and (time, batch, features) to logits of gains and voice."""
        time_batch = per_frame.shape[:2]
        encoded = self.encode(per_band).relu_()
        squeezed = self.squeeze(encoded).transpose(0, 1).reshape(*time_batch, -1)
        mixed = self.mix(torch.cat([squeezed, per_frame], -1)).relu()
        remembered, (hidden, cells) = self.lstm(mixed, memory)
        context = self.context(torch.cat([mixed, remembered], -1))
        band_context = context[..., :-1].reshape(-1, CONTEXT, BANDS).transpose(0, 1)
        gains = self.gain(self.decode(torch.cat([encoded, band_context])).relu_())
        memory = hidden.detach(), cells.detach().clamp(-CELL_LIMIT, CELL_LIMIT)
        return gains.view(*time_batch, BANDS), context[..., -1], memory


def export(network: Network, file: Path) -> None:
    values = {name: value.detach().float().numpy() for name, value in network.named_parameters()}
    arrays = {}
    for name in ("encode", "squeeze", "decode", "gain"):
        arrays[f"{name}.weights"] = values[f"{name}.weights"]
        arrays[f"{name}.bias"] = values[f"{name}.bias"][:, 0]
    values["lstm.weight"] = np.hstack([values["lstm.weight_ih_l0"], values["lstm.weight_hh_l0"]])
    values["lstm.bias"] = values["lstm.bias_ih_l0"] + values["lstm.bias_hh_l0"]
    for name in ("mix", "lstm", "context"):
        weights, bias = values[f"{name}.weight"], values[f"{name}.bias"]
        padding, scale = -len(bias) % BANDS, np.abs(weights).max() / 32767
        rows = np.pad(weights, ((0, padding), (0, 0))).reshape(-1, BANDS, weights.shape[1])
        arrays[f"{name}.weights"] = np.rint(rows.transpose(0, 2, 1) / scale).astype(np.int16, order="C")
        arrays[f"{name}.scale"], arrays[f"{name}.bias"] = scale, np.pad(bias, (0, padding)).reshape(-1, BANDS)
    np.savez(file, allow_pickle=False, **arrays)
