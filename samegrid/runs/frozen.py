"""Frozen checkpoints: primitives and tensors only, with the problem inside."""

import hashlib
import io
import json
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.files.text import read_bytes
from samegrid.model.constraints import Polyhedron
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import Dual, Policy, StateNetwork
from samegrid.networks.hedge import HedgeDual, HedgePolicy
from samegrid.networks.paper import DistortionDual, FeasiblePolicy, ProjectedPolicy
from samegrid.runs.differences import first_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import MAX_DEPTH, MAX_WIDTH

FORMAT = 1
MAX_CHECKPOINT_MB = 512
NETWORKS: dict[tuple[str, str], Any] = {
    ("dual", "hedge"): HedgeDual,
    ("dual", "distortion"): DistortionDual,
    ("policy", "hedge"): HedgePolicy,
    ("policy", "feasible"): FeasiblePolicy,
    ("policy", "projected"): ProjectedPolicy,
}


def save_record(path: Path, role: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"samegrid": role, "format": FORMAT, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def load_record(path: Path, role: str) -> dict[str, Any]:
    """Read a record without running anything in it."""
    content = io.BytesIO(read_bytes(path, MAX_CHECKPOINT_MB))
    try:
        # torch.load does not check the archive's checksums.
        with zipfile.ZipFile(content) as archive, warnings.catch_warnings(action="ignore"):
            if sum(entry.file_size for entry in archive.infolist()) > MAX_CHECKPOINT_MB * 2**20:
                raise ValueError
            if archive.testzip() is not None:
                raise ValueError
            content.seek(0)
            record = torch.load(content, map_location="cpu", weights_only=True)
    except Exception:
        raise InputError(
            f"{path} is truncated, damaged or not a samegrid checkpoint. Copy it again."
        ) from None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError(f"{path} is not a samegrid checkpoint.")
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, newer than the format {FORMAT} that this "
            "samegrid reads. Upgrade samegrid."
        )
    if record.get("samegrid") != role:
        raise InputError(f"{path} is not a samegrid {role} checkpoint.")
    return record


def freeze(path: Path, role: str, network: StateNetwork, step: int) -> None:
    content = {
        "problem": network.problem.document(),
        "network": {"kind": network.kind, "width": network.width, "depth": network.depth},
        "step": step,
        "weights": {name: values.cpu() for name, values in network.state_dict().items()},
    }
    save_record(path, role, content)


def thaw(path: Path, role: str, market: Market | None = None) -> Any:
    """The network in a checkpoint. A market written in Python must be supplied again."""
    record = load_record(path, role)
    try:
        problem = _problem(record["problem"], market)
        shape = record["network"]
        if shape["width"] > MAX_WIDTH or shape["depth"] > MAX_DEPTH:
            raise ValueError
        network = NETWORKS[role, shape["kind"]](problem, shape["width"], shape["depth"])
        network.load_state_dict(record["weights"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError):
        raise InputError(f"{path} is damaged: its weights do not fit its problem.") from None
    if not all(values.isfinite().all() for values in network.state_dict().values()):
        raise InputError(f"{path} has weights that are not finite. Train again.")
    return network.requires_grad_(False)


def _problem(document: dict[str, Any], market: Market | None) -> Problem:
    if "python" not in document["market"] and market is None:
        return Problem.from_document(document)
    if market is None:
        raise InputError(
            f"its market is the Python class {document['market']['python']}, and a run folder "
            "holds no code. Supply it: --problem file.py:name, or market=... in Python."
        )
    investor = {
        key: value for key, value in document.items() if key not in ("market", "constraints")
    }
    problem = Problem(
        market, Polyhedron.from_limits(market.assets, document["constraints"]), **investor
    )
    if difference := first_difference(document, problem.document(), tolerance=1e-7):
        raise InputError(f"it was trained on another market: {difference}.")
    return problem


@dataclass(frozen=True)
class FrozenRun:
    dual: Dual
    policy: StateNetwork

    @property
    def problem(self) -> Problem:
        return self.dual.problem


def load_pair(dual_path: Path, policy_path: Path, market: Market | None = None) -> FrozenRun:
    dual, policy = thaw(dual_path, "dual", market), thaw(policy_path, "policy", market)
    if difference := first_difference(dual.problem.document(), policy.problem.document()):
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


def load_policy(folder: str | Path, market: Market | None = None) -> Policy:
    """A run's trained policy: ``policy(time, wealth, predictors) -> weights``, in float64."""
    network = load_run(folder, market).policy
    count = len(network.problem.market.predictors)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        state = [torch.as_tensor(part, dtype=torch.float64) for part in (time, wealth, predictors)]
        shapes, paths = [tuple(part.shape) for part in state], state[0].numel()
        if shapes != [(paths,), (paths,), (paths, count)]:
            raise InputError(
                f"time, wealth, predictors must be shaped (N,), (N,), (N, {count}); got {shapes}."
            )
        if not paths:
            return state[0].new_zeros(0, len(network.problem.market.assets))
        weights: Tensor = network.to(state[0].device)(*state)
        return weights

    return policy


def weights_sha256(network: StateNetwork) -> str:
    digest = hashlib.sha256(json.dumps([network.kind, network.width, network.depth]).encode())
    for name, values in sorted(network.state_dict().items()):
        digest.update(name.encode() + values.cpu().numpy().astype("<f8").tobytes())
    return digest.hexdigest()
