"""A run: a frozen dual and a frozen policy for one problem."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from samegrid.errors import InputError
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import Dual, StateNetwork
from samegrid.runs.checkpoints import thaw
from samegrid.runs.differences import problem_difference
from samegrid.runs.folder import RunFolder


@dataclass(frozen=True)
class FrozenRun:
    dual: Dual
    policy: StateNetwork

    @property
    def problem(self) -> Problem:
        return self.dual.problem


def load_pair(dual_path: Path, policy_path: Path, market: Market | None = None) -> FrozenRun:
    dual, policy = thaw(dual_path, "dual", market), thaw(policy_path, "policy", market)
    if difference := problem_difference(dual.problem.document(), policy.problem.document()):
        raise InputError(
            f"{dual_path.name} and {policy_path.name} come from different problems: {difference}."
        )
    return FrozenRun(dual, policy)


def load_run(folder: str | Path, market: Market | None = None) -> FrozenRun:
    run = RunFolder(Path(folder))
    for role in ("dual", "policy"):
        if run.frozen(role).exists():
            continue
        if run.config.exists():
            raise InputError(
                f"{folder} has no checkpoints/{role}.pt. Finish it with `samegrid train --resume`."
            )
        raise InputError(f"{folder} is not a run folder: it has no checkpoints/{role}.pt.")
    return load_pair(run.frozen("dual"), run.frozen("policy"), market)


def weights_sha256(network: StateNetwork) -> str:
    digest = hashlib.sha256(json.dumps([network.kind, network.width, network.depth]).encode())
    for name, values in sorted(network.state_dict().items()):
        digest.update(name.encode() + values.cpu().numpy().astype("<f8").tobytes())
    return digest.hexdigest()
