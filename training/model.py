"""The network of `echocanceller.engine.suppression.network` for PyTorch, in its two sizes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.suppression.features import BAND_FEATURES, FRAME_FEATURES
from echocanceller.engine.suppression.network import CELL_LIMIT
from training import traces

PRECISION = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class Widths(NamedTuple):
    """`units` is the LSTM's, and a multiple of `BANDS`. The others count channels in each band."""

    encoded: int
    squeezed: int
    units: int
    context: int
    hidden: int
    blocks: int
    traces: int
    passed: int
    spreads: int


SIZES = {
    "small": Widths(16, 4, 64, 4, 24, blocks=2, traces=8, passed=4, spreads=2),
    "large": Widths(32, 6, 192, 8, 48, blocks=3, traces=12, passed=8, spreads=3),
}


class Memory(NamedTuple):
    outputs: Tensor
    cells: Tensor
    traces: Tensor

    def where(self, keeps: Tensor) -> "Memory":
        """Emptied for the calls that do not keep it."""
        return Memory(*(part * keeps.view(-1, *[1] * (part.ndim - 1)) for part in self))


class Answer(NamedTuple):
    """Logits: (time, calls, bands) of the gain and of the share, and (time, calls) of the others."""

    gain: Tensor
    share: Tensor
    turn: Tensor
    voice: Tensor
    sounding: Tensor


class _Shared(nn.Module):
    """A layer within a band, on (channels, time, calls, bands). Only its bias differs between bands."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.randn(outputs, inputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, BANDS))

    def forward(self, x: Tensor) -> Tensor:
        sums = (self.weights.to(x.dtype) @ x.flatten(1)).unflatten(1, x.shape[1:])
        return sums + self.bias.to(x.dtype)[:, None, None]


class _Traces(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gates: Tensor, first: Tensor) -> Tensor:
        """`gates` is (2 × traces, time, places): logits of what to keep, then values."""
        logits, value = gates.detach().chunk(2)
        out = torch.empty_like(value)
        keep = logits.sigmoid().numpy()
        context.arrays = keep, value.numpy(), out.numpy()
        traces.forward(keep, value.numpy(), first.contiguous().numpy(), out.numpy())
        return out.detach()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        of_out = gradients[0].contiguous()
        of_gates = torch.empty(2 * len(of_out), *of_out.shape[1:])
        keep, value, out = context.arrays
        traces.backward(keep, value, out, of_out.numpy(), of_gates.numpy())
        return of_gates, None


class _Block(nn.Module):
    def __init__(self, widths: Widths, number: int) -> None:
        super().__init__()
        self.passed = widths.passed
        self.trace = _Shared(widths.hidden, 2 * widths.traces)
        # Each spread starts as the band so many above or below, further away in a later block.
        offsets = ((1 + 2 * number + i // 2) * (-1) ** i for i in range(widths.spreads))
        self.spreads = nn.ParameterList(torch.ones(BANDS - abs(x)).diag(x) for x in offsets)
        self.refine = _Shared(widths.traces + widths.spreads * widths.passed + widths.hidden, widths.hidden)
        with torch.no_grad():
            self.trace.bias[: widths.traces] = torch.linspace(-1, 4, widths.traces)[:, None]
            # A block starts close to passing its input on, like a residual layer.
            self.refine.weights.mul_(0.5)[:, -widths.hidden :] += 0.8 * torch.eye(widths.hidden)

    def forward(self, hidden: Tensor, first_traces: Tensor) -> tuple[Tensor, Tensor]:
        gates = self.trace(hidden).flatten(2).float()
        traced = _Traces.apply(gates, first_traces.transpose(0, 1).flatten(1)).unflatten(2, (-1, BANDS))
        passed = hidden[-self.passed :]
        spread = [passed @ x.to(hidden.dtype) for x in self.spreads]
        inputs = torch.cat([traced.to(hidden.dtype), *spread, hidden])
        return self.refine(inputs).relu(), traced.detach()[:, -1].transpose(0, 1)


class Network(nn.Module):
    def __init__(self, widths: Widths) -> None:
        super().__init__()
        self.widths, units = widths, widths.units
        self.encode = _Shared(BAND_FEATURES, widths.encoded)
        self.squeeze = _Shared(widths.encoded, widths.squeezed)
        self.mix = nn.Linear(widths.squeezed * BANDS + FRAME_FEATURES, units)
        self.lstm = nn.LSTM(units, units)
        self.context = nn.Linear(2 * units, widths.context * BANDS)
        # The layers over all bands get one sample a frame, not 64, so they are the first to learn by heart.
        self.dropout = nn.Dropout(0.1)
        self.decode = _Shared(widths.encoded + widths.context + BAND_FEATURES, widths.hidden)
        self.blocks = nn.ModuleList(_Block(widths, number) for number in range(widths.blocks))
        self.answer = _Shared(widths.hidden, len(Answer._fields))
        with torch.no_grad():
            # Gates that start with memories from 2 to 200 frames learn long context far sooner.
            frames = torch.logspace(0.3, 2.3, units)
            self.lstm.get_parameter("bias_hh_l0")[: 2 * units] = torch.cat([-frames.log(), frames.log()])

    def empty_memory(self, calls: int) -> Memory:
        widths = self.widths
        outputs, cells = torch.zeros(2, calls, widths.units)
        return Memory(outputs, cells, torch.zeros(calls, widths.blocks, widths.traces, BANDS))

    def forward(self, per_band: Tensor, per_frame: Tensor, memory: Memory) -> tuple[Answer, Memory]:
        """From features of (features, time, calls, bands) and (time, calls, features), in their precision."""
        encoded = self.encode(per_band).relu()
        summary = torch.cat([self.squeeze(encoded).permute(1, 2, 0, 3).flatten(2), per_frame], -1)
        with torch.autocast("cpu", enabled=per_band.dtype == torch.bfloat16):
            mixed = self.mix(self.dropout(summary)).relu()
            remembered, (outputs, cells) = self.lstm(mixed, (memory.outputs[None], memory.cells[None]))
            context = self.context(self.dropout(torch.cat([mixed, remembered], -1)))
        context = context.unflatten(2, (-1, BANDS)).permute(2, 0, 1, 3)

        hidden, last_traces = self.decode(torch.cat([encoded, context, per_band])).relu(), []
        for block, first in zip(self.blocks, memory.traces.unbind(1), strict=True):
            hidden, last = block(hidden, first)
            last_traces.append(last)
        gain, share, *votes = self.answer(hidden).float()
        odds = (x.mean(-1) + context[-1, :, :, i] for i, x in enumerate(votes))

        outputs, cells = (x[0].detach().float() for x in (outputs, cells))
        memory = Memory(outputs, cells.clamp(-CELL_LIMIT, CELL_LIMIT), torch.stack(last_traces, 1))
        return Answer(gain, share, *odds), memory
