"""The bands' running averages over time, and their gradients. PyTorch is slow at such a loop."""

import numba

from echocanceller.jit.kernel import Floats


@numba.njit(fastmath=True)
def forward(keep: Floats, value: Floats, first: Floats, out: Floats) -> None:
    """`first` is (traces, places), and the others are (traces, time, places)."""
    # t = k t + (1 − k) v
    for row in range(len(out)):
        for frame in range(out.shape[1]):
            before = out[row, frame - 1] if frame else first[row]
            k, v, after = keep[row, frame], value[row, frame], out[row, frame]
            for i in range(len(after)):
                after[i] = v[i] + k[i] * (before[i] - v[i])


@numba.njit(fastmath=True)
def backward(keep: Floats, value: Floats, out: Floats, of_out: Floats, of_gates: Floats) -> None:
    """Fill `of_gates` with the gradients of the logits of `keep`, and then of `value`."""
    for row in range(len(out)):
        later = 0 * out[row, 0]
        for frame in range(out.shape[1] - 1, -1, -1):
            k, v, after, direct = keep[row, frame], value[row, frame], out[row, frame], of_out[row, frame]
            of_logit, of_value = of_gates[row, frame], of_gates[len(out) + row, frame]
            for i in range(len(later)):
                gradient = direct[i] + later[i]
                later[i] = gradient * k[i]
                of_value[i] = gradient - later[i]
                of_logit[i] = of_value[i] * (after[i] - v[i])
