"""What to train and for how long. The defaults are the default recipe."""

from dataclasses import dataclass
from typing import Any, Literal

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.settings import Checked, within

MAX_SEED = 10**15
MAX_WIDTH, MAX_DEPTH = 1024, 12
MAX_STEPS, MAX_PATHS = 10**6, 2**20
OptimiserName = Literal["adam", "adamw", "rmsprop", "sgd", "soap"]


@dataclass(frozen=True)
class DualRecipe(Checked):
    """How the dual is trained.

    Args:
        network: ``hedge``, or the paper's ``distortion``.
        width, depth: Of the hidden layers.
        anchor_steps, anchor_learning_rate: The paper's first fit; a hedge network has none.
        steps, paths, learning_rate: Optimiser steps, paths in each, and the peak of the rate.
        select_every: Steps between held-out scores. The weights with the best score are kept.
        optimiser: If absent, ``adam``; with costs or cash flows, ``soap``.

    >>> DualRecipe(steps=-1)
    Traceback (most recent call last):
    samegrid.errors.InputError: recipe.dual.steps must be a whole number from 0 to 1000000; got -1.
    """

    key = "recipe.dual"
    network: Literal["hedge", "distortion"] = "hedge"
    width: int = within(1, MAX_WIDTH, 32)
    depth: int = within(1, MAX_DEPTH, 3)
    anchor_steps: int = within(0, MAX_STEPS, 0)
    anchor_learning_rate: float = within(0, 1e6, 2e-2)
    steps: int = within(0, MAX_STEPS, 160)
    paths: int = within(16, MAX_PATHS, 256)
    learning_rate: float = within(0, 1e6, 2e-2)
    select_every: int = within(1, MAX_STEPS, 40)
    optimiser: OptimiserName | None = None


@dataclass(frozen=True)
class PolicyRecipe(Checked):
    """How the policy is trained.

    Args:
        network: ``hedge`` starts as a copy of the dual's network, and has that network's size.
            ``feasible`` and ``projected`` are the paper's. The rest are as in ``DualRecipe``.

    >>> PolicyRecipe(steps=100).steps
    100
    """

    key = "recipe.policy"
    network: Literal["hedge", "feasible", "projected"] = "hedge"
    width: int = within(1, MAX_WIDTH, 128)
    depth: int = within(1, MAX_DEPTH, 3)
    anchor_steps: int = within(0, MAX_STEPS, 0)
    anchor_learning_rate: float = within(0, 1e6, 2e-2)
    steps: int = within(0, MAX_STEPS, 20)
    paths: int = within(16, MAX_PATHS, 256)
    learning_rate: float = within(0, 1e6, 2e-4)
    select_every: int = within(1, MAX_STEPS, 20)
    optimiser: OptimiserName | None = None


@dataclass(frozen=True)
class Recipe(Checked):
    """Both stages of training.

    Args:
        dual, policy: Each stage's recipe, or a dict of its fields.
        selection_paths: The held-out paths on which the stages are scored.
        dates: Train on a grid of at most so many dates. The certificate is on the problem's own.

    >>> Recipe(dual=DualRecipe(steps=400)) == Recipe(dual={"steps": 400})
    True
    """

    key = "recipe"
    dual: DualRecipe = DualRecipe()
    policy: PolicyRecipe = PolicyRecipe()
    selection_paths: int = within(16, MAX_PATHS, 2048)
    dates: int | None = within(1, MAX_STEPS, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.policy.network == "hedge" and self.dual.network != "hedge":
            raise InputError("recipe.policy.network=hedge needs recipe.dual.network=hedge.")
        for role, stage in (("dual", self.dual), ("policy", self.policy)):
            if stage.network == "hedge" and stage.anchor_steps:
                raise InputError(
                    f"a hedge network has no anchor: set recipe.{role}.anchor_steps=0."
                )


def checked_seed(seed: Any) -> int:
    return entries.whole_number(seed, "seed", 0, MAX_SEED)
