"""One frozen network, with its problem inside."""

from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.model.constraints import Polyhedron
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.runs.differences import problem_difference
from samegrid.runs.recipe import MAX_DEPTH, MAX_WIDTH
from samegrid.runs.records import load_record, save_record
from samegrid.runs.registry import NETWORKS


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
    if difference := problem_difference(document, problem.document(), tolerance=1e-7):
        raise InputError(f"it was trained on another market: {difference}.")
    return problem
