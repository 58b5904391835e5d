"""The primal and dual LightningModules. The names in ``__all__`` are the public surface."""

# Importing a kind's modules lets `for_problem` and `train` find them.
import lightning_modules.cash_flows.mixtures
import lightning_modules.cash_flows.modules
import lightning_modules.costs.dual
import lightning_modules.costs.primal  # noqa: F401
from lightning_modules.dual import DualModule
from lightning_modules.freezing import freeze
from lightning_modules.primal import PrimalModule
from lightning_modules.training import train
from samegrid.runs.recipe import DualRecipe, PolicyRecipe, Recipe

__all__ = ["DualModule", "DualRecipe", "PolicyRecipe", "PrimalModule", "Recipe", "freeze", "train"]
