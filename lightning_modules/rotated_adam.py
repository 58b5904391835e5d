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
                if moving := _with_gradients(group["params"]):
                    torch._foreach_sub_(moving, self._directions(moving), alpha=group["lr"])
        return loss

    def _directions(self, parameters: list[Any]) -> list[Tensor]:
        """Whatever acts entry by entry is done for all parameters in one call."""
        gradients = [values.grad for values in parameters]
        states = [self.state[values] for values in parameters]
        for gradient, state in zip(gradients, states, strict=True):
            if not state:
                state.update(
                    step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient)
                )
            state["step"] = int(state["step"]) + 1
        torch._foreach_lerp_([state["mean"] for state in states], gradients, 1 - _MOMENTUM)
        rotated, means = zip(*map(_rotated, gradients, states), strict=True)
        squares, steps = ([state[key] for state in states] for key in ("square", "step"))
        torch._foreach_lerp_(squares, torch._foreach_mul(rotated, rotated), 1 - _MEMORY)
        sizes = torch._foreach_sqrt(squares)
        floors = torch._foreach_norm(sizes, 1)
        torch._foreach_mul_(floors, [_FLOOR / size.numel() for size in sizes])
        torch._foreach_add_(sizes, floors)
        torch._foreach_mul_(sizes, [(1 - _MOMENTUM**k) / (1 - _MEMORY**k) ** 0.5 for k in steps])
        directions = torch._foreach_div(means, sizes)
        torch._foreach_clamp_min_(directions, -2.0)
        torch._foreach_clamp_max_(directions, 2.0)
        return [
            state["left_basis"] @ direction @ state["right_basis"].mT
            if "left_basis" in state
            else direction
            for direction, state in zip(directions, states, strict=True)
        ]


def _with_gradients(parameters: list[Tensor]) -> list[Tensor]:
    """Those whose gradient is not all zero. The host waits once."""
    given = {
        values: values.grad for values in parameters if values.grad is not None and values.numel()
    }
    sizes = torch.stack(torch._foreach_norm([*given.values()], 1)).tolist() if given else []
    return [values for values, size in zip(given, sizes, strict=True) if size]


def _rotated(gradient: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The gradient and its running mean, in the eigenbasis if the parameter has one."""
    if gradient.ndim < 2 or max(gradient.shape[-2:]) > _LARGEST_SIDE:
        return gradient, state["mean"]
    _follow_covariances(gradient, state, state["step"] < 4 or state["step"] % _STEPS_A_BASIS == 0)
    left, right = state["left_basis"].mT, state["right_basis"]
    return left @ gradient @ right, left @ state["mean"] @ right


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
