"""Lightning checkpoints that hold the problem too, as primitives and tensors."""

from dataclasses import asdict
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import torch
from pytorch_lightning import LightningModule
from torch import nn

from samegrid.engine.protocols import Kind
from samegrid.errors import InputError
from samegrid.files.settings import build
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.registry import kind_of
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.checkpoints import blank_network, stored_problem
from samegrid.runs.differences import problem_difference
from samegrid.runs.recipe import DualRecipe, PolicyRecipe

_PARTNER = {"dual": "policy", "policy": "dual"}

MODULES: dict[str, dict[str, Any]] = {}
"""By kind of problem, and then by role. A class enters by declaring its ``kind``."""


class RestorableModule(LightningModule):
    """A subclass is built as ``Module(network, recipe)``, or with a frozen partner after those."""

    role: str
    kind: ClassVar[Kind] = FRICTIONLESS

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            MODULES.setdefault(cls.kind.name, {}).setdefault(cls.role, cls)

    def __init__(self, network: StateNetwork, recipe: DualRecipe | PolicyRecipe) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.steps_done = 0
        # Under its role, since one logger may serve both stages.
        self.save_hyperparameters({self.role: asdict(recipe)})

    @classmethod
    def serving(cls, problem: Problem) -> Any:
        """The class that takes this one's place for ``problem``."""
        kind = kind_of(problem)
        return cls if kind is cls.kind else MODULES[kind.name][cls.role]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        partners = [part for part in self.children() if isinstance(part, StateNetwork)][1:]
        checkpoint["samegrid"] = {
            "role": self.role,
            "problem": self.network.problem.document(),
            "recipe": asdict(self.recipe),
            "network": self.network.layout(),
            "partners": [partner.layout() for partner in partners],
            "steps_done": self.steps_done,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        about = self._about(checkpoint)
        own = self.network.problem.document()
        if difference := problem_difference(about["problem"], own, tolerance=1e-7):
            raise InputError(f"the checkpoint comes from another problem: {difference}.")
        if about["network"] != self.network.layout():
            raise InputError("the checkpoint comes from another network.")
        self.steps_done = about["steps_done"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = "cpu",
        hparams_file: None = None,
        strict: bool | None = True,
        weights_only: bool | None = True,
        *,
        market: Market | None = None,
        network: nn.Module | None = None,
    ) -> Self:
        """The module that a Trainer saved, on the CPU. Nothing in the file is run.

        Args:
            checkpoint_path: From ``ModelCheckpoint`` or ``Trainer.save_checkpoint``.
            market: Needed only if the problem's market was written in Python.
            network: Never needed. Pass your own network to have it filled with the saved weights.
        """
        try:
            checkpoint = torch.load(checkpoint_path, map_location or "cpu", weights_only=True)
        except OSError as error:
            raise InputError(f"cannot read {checkpoint_path}: {error.strerror}.") from None
        except Exception:
            raise InputError(
                f"{checkpoint_path} is damaged, or holds objects other than primitives and tensors."
            ) from None
        about = cls._about(checkpoint)
        try:
            module: Self = cls._blank(about, market, network)
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError):
            raise InputError(f"{checkpoint_path} does not fit {cls.__name__}.") from None
        return module

    @classmethod
    def _blank(cls, about: dict[str, Any], market: Market | None, own: nn.Module | None) -> Any:
        problem = stored_problem(about["problem"], market)
        recipe: Any = DualRecipe if cls.role == "dual" else PolicyRecipe
        network = blank_network(cls.role, problem, about["network"])
        if own is not None:
            network.adopt(own)
        partners = [blank_network(_PARTNER[cls.role], problem, part) for part in about["partners"]]
        return cls.serving(problem)(network, build(recipe, about["recipe"], "recipe"), *partners)

    @classmethod
    def _about(cls, checkpoint: Any) -> dict[str, Any]:
        about = checkpoint.get("samegrid") if isinstance(checkpoint, dict) else None
        if not isinstance(about, dict):
            raise InputError(
                "this is not a checkpoint that a Trainer saved of a samegrid module. A run folder "
                "is opened by samegrid.load_run."
            )
        if about.get("role") != cls.role:
            raise InputError(f"the checkpoint holds a {about.get('role')}, not a {cls.role}.")
        return about
