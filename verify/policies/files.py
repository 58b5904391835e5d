"""A user's policy from a table, a Python file, an ONNX file or a ``torch.export`` file."""

import hashlib
import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.files.text import read_bytes
from samegrid.files.user_code import load_object, names_code
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy

MAX_POLICY_MB = 512
_ARGUMENTS = ("time", "wealth", "predictors")
_SLOW_BATCH = 64


@dataclass(frozen=True)
class PolicyFile:
    name: str
    sha256: str
    policy: Policy
    notes: list[str] = field(default_factory=list)

    def __call__(self, time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        return self.policy(time, wealth, predictors)


def load_policy_file(argument: str, problem: Problem) -> PolicyFile:
    """Python and ``torch.export`` files can run code; tables and ONNX files cannot."""
    notes: list[str] = []
    path = Path(argument)
    if names_code(argument):
        policy = load_object(argument)
        if not callable(policy):
            raise InputError(f"{argument} must be a function policy(time, wealth, predictors).")
        path = Path(argument.rpartition(":")[0])
    digest = hashlib.sha256(read_bytes(path, MAX_POLICY_MB)).hexdigest()
    if path.suffix.lower() == ".onnx":
        policy = _onnx(path, notes)
    elif path.suffix.lower() in (".pt2", ".pt", ".pth"):
        policy = _exported(path, notes)
    elif not names_code(argument):
        policy = _table(path, problem, notes)
    return PolicyFile(Path(argument).name, digest, policy, notes)


def _table(path: Path, problem: Problem, notes: list[str]) -> Policy:
    from samegrid.history.policy_table import read_policy_table

    table = read_policy_table(path, problem.market.assets)
    notes += table.notes
    if table.times[-1] >= problem.horizon and len(table.times) > 1:
        notes.append(
            f"{path.name} has times up to {table.times[-1]:g}, and the horizon is "
            f"{problem.horizon:g} years. Times are in years; rows from the horizon on are not used."
        )
    # A time written as 0.1667 means the date 2/12.
    starts = torch.tensor(table.times) - min(1e-3, 0.01 * problem.step_length)
    weights = torch.tensor(table.weights)

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        return weights[torch.searchsorted(starts, time.cpu(), right=True) - 1]

    return policy


def _onnx(path: Path, notes: list[str]) -> Policy:
    try:
        import onnxruntime
    except ImportError:
        raise InputError('an ONNX policy needs the extra: pip install ".[onnx]".') from None
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1
    try:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(
            f"ONNX Runtime cannot load {path}: {error} "
            "If a float64 kernel is missing, export in float32."
        ) from None
    inputs = session.get_inputs()
    names = [entry.name for entry in inputs]
    # An exporter drops inputs that the policy ignores, so names come before positions.
    if not set(names) <= set(_ARGUMENTS) and len(names) != len(_ARGUMENTS):
        raise InputError(
            f"{path} takes the inputs {names}. Export it with input_names={list(_ARGUMENTS)}."
        )
    named = set(names) <= set(_ARGUMENTS)
    positions = [_ARGUMENTS.index(name) for name in names] if named else range(len(names))

    def run(*state: Tensor) -> Tensor:
        feeds = {
            entry.name: state[position].numpy().astype("f8" if "double" in entry.type else "f4")
            for entry, position in zip(inputs, positions, strict=True)
        }
        return torch.from_numpy(session.run(None, feeds)[0])

    return _in_batches(run, [entry.shape[0] for entry in inputs if entry.shape], path, notes)


def _exported(path: Path, notes: list[str]) -> Policy:
    logging.getLogger("torch.export").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            program = torch.export.load(file)
    except Exception:
        raise InputError(
            f"{path} is not a torch.export file. Save it with torch.export.save."
        ) from None
    wanted = program.graph_signature.user_inputs
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in wanted]
    if len(inputs) != len(_ARGUMENTS):
        raise InputError(
            f"{path} takes {len(inputs)} inputs; a policy takes {', '.join(_ARGUMENTS)}."
        )
    module = program.module()

    def run(*state: Tensor) -> Tensor:
        result: Tensor = module(
            *(part.to(entry.dtype) for part, entry in zip(state, inputs, strict=True))
        )
        return result

    limits = [float(bounds.upper) for bounds in program.range_constraints.values()]
    return _in_batches(
        run, [entry.shape[0] for entry in inputs], path, notes, int(min([2**20, *limits]))
    )


def _in_batches(
    run: Callable[..., Tensor],
    sizes: Sequence[object],
    path: Path,
    notes: list[str],
    most: int = 2**20,
) -> Policy:
    """Feed a graph whose batch size may be fixed, by padding and splitting."""
    fixed = next((size for size in sizes if type(size) is int), None)
    if fixed is not None and fixed < _SLOW_BATCH:
        notes.append(
            f"{path.name} has a fixed batch size of {fixed}, which is slow. "
            "Export it with a dynamic one."
        )

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        parts = []
        for paths in torch.arange(len(time)).split(fixed or most):
            # A dynamic batch must still hold two.
            padded = paths[torch.arange(fixed or max(2, len(paths))) % len(paths)]
            result = run(*(part.cpu()[padded] for part in (time, wealth, predictors)))
            parts.append(result[: len(paths)] if len(result) == len(padded) else result)
        return torch.cat(parts)

    return policy
