"""What to train and for how long. The defaults are the default recipe."""

from dataclasses import dataclass
from typing import Literal

from samegrid.errors import InputError
from samegrid.files.settings import Checked, within

MAX_WIDTH, MAX_DEPTH = 1024, 12
_MAX_STEPS, _MAX_PATHS = 10**6, 2**20


@dataclass(frozen=True)
class DualRecipe(Checked):
    key = "recipe.dual"
    network: Literal["hedge", "distortion"] = "hedge"
    width: int = within(1, MAX_WIDTH, 32)
    depth: int = within(1, MAX_DEPTH, 3)
    anchor_steps: int = within(0, _MAX_STEPS, 0)
    anchor_learning_rate: float = within(0, 1e6, 2e-2)
    steps: int = within(0, _MAX_STEPS, 160)
    paths: int = within(16, _MAX_PATHS, 256)
    learning_rate: float = within(0, 1e6, 2e-2)
    select_every: int = within(1, _MAX_STEPS, 40)


@dataclass(frozen=True)
class PolicyRecipe(Checked):
    """A ``hedge`` policy starts as a copy of the dual's network, and has that network's size."""

    key = "recipe.policy"
    network: Literal["hedge", "feasible", "projected"] = "hedge"
    width: int = within(1, MAX_WIDTH, 128)
    depth: int = within(1, MAX_DEPTH, 3)
    anchor_steps: int = within(0, _MAX_STEPS, 0)
    anchor_learning_rate: float = within(0, 1e6, 2e-2)
    steps: int = within(0, _MAX_STEPS, 20)
    paths: int = within(16, _MAX_PATHS, 256)
    learning_rate: float = within(0, 1e6, 2e-4)
    select_every: int = within(1, _MAX_STEPS, 20)


@dataclass(frozen=True)
class Recipe(Checked):
    key = "recipe"
    dual: DualRecipe = DualRecipe()
    policy: PolicyRecipe = PolicyRecipe()
    selection_paths: int = within(16, _MAX_PATHS, 2048)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.policy.network == "hedge" and self.dual.network != "hedge":
            raise InputError("recipe.policy.network=hedge needs recipe.dual.network=hedge.")
        for role, stage in (("dual", self.dual), ("policy", self.policy)):
            if stage.network == "hedge" and stage.anchor_steps:
                raise InputError(
                    f"a hedge network has no anchor: set recipe.{role}.anchor_steps=0."
                )
