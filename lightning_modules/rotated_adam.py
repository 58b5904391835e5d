"""Adam in the eigenbasis of each matrix's gradient covariances (SOAP; Vyas et al., 2024)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _BASIS_MEMORY = 0.9, 0.97, 0.97
_STEPS_A_BASIS = 8
_LARGEST_SIDE = 128
_FLOOR = 1e-4  # of the typical size; a direction with no gradient must not get a full step


class RotatedAdam(torch.optim.Optimizer):
    """The networks are small and their losses ill-conditioned, so a step costs little more than
    Adam's and gains much more. Leading dimensions of a parameter count as separate matrices."""

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for values in group["params"]:
                    if values.grad is not None and values.grad.any():
                        values.sub_(
                            self._direction(values.grad, self.state[values]), alpha=group["lr"]
                        )
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        step = state["step"] = int(state["step"]) + 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        rotating = gradient.ndim > 1 and max(gradient.shape[-2:]) <= _LARGEST_SIDE
        if rotating:
            _follow_covariances(gradient, state, refresh=step < 4 or step % _STEPS_A_BASIS == 0)
            left, right = state["left_basis"], state["right_basis"]
            gradient, mean = left.mT @ gradient @ right, left.mT @ mean @ right
        square = state["square"].lerp_(gradient.square(), 1 - _MEMORY)
        size = (square / (1 - _MEMORY**step)).sqrt_()
        direction = mean / (size + _FLOOR * size.mean()).mul_(1 - _MOMENTUM**step)
        direction = direction.clamp_(-2, 2)
        return left @ direction @ right.mT if rotating else direction


def _follow_covariances(gradient: Tensor, state: dict[str, Any], refresh: bool) -> None:
    for side, matrix in (("left", gradient), ("right", gradient.mT)):
        product = matrix @ matrix.mT
        state[side] = state.get(side, product).lerp(product, 1 - _BASIS_MEMORY)
        if refresh:
            basis = torch.linalg.eigh(state[side]).eigenvectors
            if (old := state.get(f"{side}_basis")) is not None:
                # The second moments follow the basis, as if they were independent.
                overlap = (basis.mT @ old).square()
                square = state["square"]
                state["square"] = overlap @ square if side == "left" else square @ overlap.mT
            state[f"{side}_basis"] = basis
