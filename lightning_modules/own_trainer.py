"""What a user's Trainer may ask for: precisions and strategies."""

import warnings
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch import nn

from samegrid.errors import InputError

_PRECISIONS = "32-true", "64-true", "16-mixed", "bf16-mixed"


def check_trainer(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if trainer.precision not in _PRECISIONS:
        raise InputError(
            f"precision={trainer.precision} would round the weights, and samegrid trains in "
            "float64. Leave out the Trainer's precision."
        )
    if strategy.root_device.type not in ("cpu", "cuda"):
        raise InputError(
            f"samegrid needs float64, which {strategy.root_device.type} devices lack. "
            'Use Trainer(accelerator="cpu").'
        )
    whole = isinstance(strategy, SingleDeviceStrategy | DDPStrategy)
    if not whole or isinstance(strategy, DeepSpeedStrategy):
        raise InputError(
            f"{type(strategy).__name__} shards the weights, and every rank needs them whole to "
            'simulate its paths. Use strategy="ddp".'
        )
    if is_mixed(trainer):
        warnings.warn(
            f"precision={trainer.precision} has no effect: half precision cannot resolve a "
            "residual, so samegrid switches autocast off.",
            stacklevel=2,
        )


def is_mixed(trainer: Trainer) -> bool:
    return trainer.precision.endswith("mixed")


class IdleWeight(nn.Module):
    """DDP refuses a module with nothing to train. This weight is in no optimiser or checkpoint."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1, dtype=torch.float64))

    def _save_to_state_dict(self, *arguments: Any) -> None:
        pass

    def _load_from_state_dict(self, *arguments: Any) -> None:
        pass
