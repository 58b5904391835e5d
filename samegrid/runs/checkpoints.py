"""Saving and loading a checkpoint: one trained network and its problem."""

from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.model.constraints import Polyhedron
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.networks.base import StateNetwork
from samegrid.networks.graph import Graph
from samegrid.runs.differences import problem_difference
from samegrid.runs.formats import format_of
from samegrid.runs.recipe import MAX_DEPTH, MAX_WIDTH
from samegrid.runs.records import load_record, save_record
from samegrid.runs.registry import NETWORKS


def freeze(
    path: Path, role: str, network: StateNetwork, step: int, grid: Problem | None = None
) -> None:
    document = (grid or network.problem).document()
    content = {
        "format": format_of(document),
        "problem": document,
        "network": network.layout(),
        "step": step,
        "weights": {name: values.cpu() for name, values in network.state_dict().items()},
    }
    save_record(path, role, content)


def thaw(path: Path, role: str, market: Market | None = None) -> Any:
    """The network in a checkpoint. A market written in Python must be supplied again."""
    record = load_record(path, role)
    try:
        network = blank_network(role, stored_problem(record["problem"], market), record["network"])
        network.load_state_dict(record["weights"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError):
        raise InputError(f"{path} is damaged: its weights do not fit its problem.") from None
    if not _is_finite(network):
        raise InputError(f"{path} has weights that are not finite. Train again.")
    return network.requires_grad_(False)


def frozen_copy(role: str, network: StateNetwork, grid: Problem | None = None) -> Any:
    """A copy without gradients, as from a checkpoint. ``grid`` is its problem on other dates."""
    if not _is_finite(network):
        raise InputError(f"the {role} has weights that are not finite. Train again.")
    copy = blank_network(role, grid or network.problem, network.layout())
    copy.load_state_dict(network.state_dict())
    return copy.requires_grad_(False)


def blank_network(role: str, problem: Problem, layout: dict[str, Any]) -> Any:
    """A network of that layout, ready for its weights."""
    if layout["width"] > MAX_WIDTH or layout["depth"] > MAX_DEPTH:
        raise ValueError
    network = NETWORKS[role, layout["kind"]](problem, layout["width"], layout["depth"])
    if "body" in layout:
        network.set_body(Graph(layout["body"]))
    return network


def _is_finite(network: StateNetwork) -> bool:
    return all(values.isfinite().all() for values in network.state_dict().values())


def stored_problem(document: dict[str, Any], market: Market | None) -> Problem:
    """A checkpoint's problem. ``market``, if given, must be the one that it describes."""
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
