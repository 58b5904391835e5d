"""The optimisers that ``recipe.ROLE.optimiser`` names. The schedule sets their learning rate."""

from collections.abc import Iterable

from torch import Tensor, optim

from lightning_modules.rotated_adam import RotatedAdam
from samegrid.runs.recipe import OptimiserName

_EPSILON = 1e-12  # the gradients of a residual near 1e-9 lie below the usual one
_BETAS = 0.9, 0.95


def optimiser_named(
    name: OptimiserName, parameters: Iterable[Tensor], fused: bool
) -> optim.Optimizer:
    match name:
        case "adam":
            return optim.Adam(parameters, betas=_BETAS, eps=_EPSILON, fused=fused)
        case "adamw":
            return optim.AdamW(parameters, betas=_BETAS, eps=_EPSILON, fused=fused)
        case "rmsprop":
            return optim.RMSprop(parameters, alpha=_BETAS[1], eps=_EPSILON)
        case "sgd":
            return optim.SGD(parameters, momentum=_BETAS[0])
        case "soap":
            return RotatedAdam(parameters)
