"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _POWER_MEMORY, _COVARIANCE_MEMORY = 0.92, 0.99, 0.99
_STEPS_PER_BASIS = 25
# A longer side is left as it is: its eigenvectors would cost more time than they save.
_LONGEST_SIDE = 330


def _rotated(x: Tensor, bases: dict[int, Tensor], back: bool = False) -> Tensor:
    for side, basis in bases.items():
        turn = basis.T if back else basis
        x = x @ turn if side else turn.T @ x
    return x


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(parameters, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weights in group["params"]:
            weights.mul_(1 - group["lr"] * group["weight_decay"])
            weights.sub_(self._direction(self.state[weights], weights.grad), alpha=group["lr"])

    @staticmethod
    def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
        if not state:
            sides = {i: n for i, n in enumerate(gradient.shape) if gradient.ndim == 2 and n <= _LONGEST_SIDE}
            state.update(count=0, mean=torch.zeros_like(gradient), power=torch.zeros_like(gradient), bases={})
            state["covariances"] = {side: torch.zeros(size, size) for side, size in sides.items()}
        for side, covariance in state["covariances"].items():
            rows = gradient.T if side else gradient
            covariance.addmm_(rows, rows.T, beta=_COVARIANCE_MEMORY)
        if state["count"] % _STEPS_PER_BASIS == 0 or state["count"] < 10:
            mean = _rotated(state["mean"], state["bases"], back=True)
            # Eigenvectors come in the order of their values, so each keeps about the power that it had.
            for side, covariance in state["covariances"].items():
                state["bases"][side] = torch.linalg.eigh(covariance.double()).eigenvectors.float()
            state["mean"] = _rotated(mean, state["bases"])
        state["count"] += 1
        gradient = _rotated(gradient, state["bases"])
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM ** state["count"])
        power = state["power"].lerp_(gradient.square(), 1 - _POWER_MEMORY) / (
            1 - _POWER_MEMORY ** state["count"]
        )
        return _rotated((mean / (power.sqrt() + 1e-12)).clamp_(-2, 2), state["bases"], back=True)
