"""The primal and dual LightningModules. ``train`` and its settings are the public surface."""

from lightning_modules.dual import DualModule
from lightning_modules.primal import PrimalModule
from lightning_modules.training import train
from samegrid.recipe import Recipe

__all__ = ["DualModule", "PrimalModule", "Recipe", "train"]
