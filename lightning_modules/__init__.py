"""The primal and dual LightningModules. The names in ``__all__`` are the public surface."""

from lightning_modules.dual import DualModule
from lightning_modules.freezing import freeze
from lightning_modules.primal import PrimalModule
from lightning_modules.training import train
from samegrid.runs.recipe import DualRecipe, PolicyRecipe, Recipe

__all__ = ["DualModule", "DualRecipe", "PolicyRecipe", "PrimalModule", "Recipe", "freeze", "train"]
