"""A run: a frozen dual and a frozen policy for one problem."""

import hashlib
import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.files.storage import strict_json, write_atomically
from samegrid.kinds.frictionless.dual import Dual
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.checkpoints import freeze, thaw
from samegrid.runs.differences import problem_difference
from samegrid.runs.folder import RunFolder

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class FrozenRun:
    """What ``train``, ``freeze`` and ``load_run`` return, and ``verify.certify`` takes.

    Attributes:
        dual, policy: The networks. ``samegrid.load_policy(run)`` gives the policy as a function.
        config: The seed and the settings, as in the folder's ``config.yaml``.
        curves: As in ``curves.json``.
        folder: Where it is saved, if it is.

    >>> import lightning_modules, samegrid
    >>> run = lightning_modules.train(samegrid.load_problem("merton"))
    >>> run.folder is None, run.save("runs/kept").folder.name
    (True, 'kept')
    """

    dual: Dual
    policy: StateNetwork
    config: dict[str, Any] = field(default_factory=dict, compare=False)
    curves: dict[str, Any] = field(default_factory=dict, compare=False)
    folder: Path | None = None

    @property
    def problem(self) -> Problem:
        return self.dual.problem

    def __repr__(self) -> str:
        place = "in memory" if self.folder is None else f"in {self.folder}"
        assets, steps = len(self.problem.market.assets), self.problem.steps
        return f"<FrozenRun {place}: assets {assets}, dates {steps}>"

    def training_curves(self) -> "pd.DataFrame":
        """The training ``loss`` and the held-out ``score``, indexed by stage and step."""
        import pandas as pd

        rows = []
        for role, curve in self.curves.items():
            losses, scores = dict(enumerate(curve["loss"], 1)), dict(curve["scores"])
            rows += [(role, at, losses.get(at), scores.get(at)) for at in sorted(losses | scores)]
        table = pd.DataFrame(rows, columns=["stage", "step", "loss", "score"])
        return table.set_index(["stage", "step"]).astype(float)

    def save(self, folder: str | Path) -> "FrozenRun":
        """Write a new run folder, which every command can read. Returns the run with its folder."""
        target = RunFolder(arguments.path(folder, "folder"))
        with target.locked():
            if target.contents():
                raise InputError(f"{folder} is not empty and is never overwritten. Choose another.")
            target.claim(self.problem.document(), self.config)
            save_stage(target, "dual", self.dual, self.curves)
            save_stage(target, "policy", self.policy, self.curves)
        return replace(self, folder=target.root)


def save_stage(folder: RunFolder, role: str, network: StateNetwork, curves: dict[str, Any]) -> None:
    """Save a stage's curves, and then its network, whose file marks the stage as finished."""
    write_atomically(folder.curves, strict_json(curves))
    freeze(folder.frozen(role), role, network, curves.get(role, {}).get("selected_step", 0))
    folder.progress(role).unlink(missing_ok=True)


def load_pair(dual_path: Path, policy_path: Path, market: Market | None = None) -> FrozenRun:
    dual, policy = thaw(dual_path, "dual", market), thaw(policy_path, "policy", market)
    if difference := problem_difference(dual.problem.document(), policy.problem.document()):
        raise InputError(
            f"{dual_path.name} and {policy_path.name} come from different problems: {difference}."
        )
    return FrozenRun(dual, policy)


def load_run(folder: str | Path, market: Market | None = None) -> FrozenRun:
    """Open a run folder. Nothing in it is run. One whose problem.yaml was edited is refused.

    Args:
        folder: From ``samegrid train``, ``lightning_modules.train`` or ``FrozenRun.save``.
        market: Needed only if the run's market was written in Python.

    >>> import lightning_modules, samegrid
    >>> _ = lightning_modules.train(samegrid.load_problem("merton"), "runs/merton")
    >>> load_run("runs/merton").config["seed"]
    0
    """
    run = RunFolder(arguments.path(folder, "folder"))
    for role in ("dual", "policy"):
        if run.frozen(role).exists():
            continue
        if run.config.exists():
            raise InputError(
                f"{folder} has no checkpoints/{role}.pt. Finish it with `samegrid train --resume`."
            )
        raise InputError(f"{folder} is not a run folder: it has no checkpoints/{role}.pt.")
    pair = load_pair(run.frozen("dual"), run.frozen("policy"), market)
    run.check_unedited(pair.problem.document())
    config = run.read_config() if run.config.exists() else {}
    return replace(pair, config=config, curves=run.read_curves(), folder=run.root)


def as_run(run: FrozenRun | str | Path, market: Market | None = None) -> FrozenRun:
    if isinstance(run, FrozenRun):
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(
            f"a run or its folder is needed; got {type(run).__name__}. lightning_modules.train "
            "makes one from a problem, and lightning_modules.freeze from modules."
        )
    return load_run(run, market)


def weights_sha256(network: StateNetwork) -> str:
    digest = hashlib.sha256(json.dumps(list(network.layout().values())).encode())
    for name, values in sorted(network.state_dict().items()):
        digest.update(name.encode() + values.cpu().numpy().astype("<f8").tobytes())
    return digest.hexdigest()
