"""A policy from an ONNX file or a ``torch.export`` file."""

import inspect
import io
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_unflatten

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from verify.policies.contents import external_data_names
from verify.policies.graph_kinds import EXPORTED, ONNX, check_kind
from verify.policies.signatures import FIRST_THREE, OF_A_LIFE

_SLOW_BATCH = 64
_UNFINISHED_ONNX = "INVALID_PROTOBUF", "No graph was found", "Missing opset"
_GPU_IN_JSON = re.compile(rb'\{"type": "(?:cuda|mps|xpu)", "index": \w+\}')


class GraphPolicy(NamedTuple):
    policy: Callable[..., Any]
    reads_state: bool  # anything but time
    notes: list[str]


def load_onnx(path: Path, problem: Problem) -> GraphPolicy:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime
    except ImportError:
        raise InputError('an ONNX policy needs the extra: pip install ".[onnx]".') from None
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1
    try:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        check_kind(path, ONNX)
        for name in external_data_names(path.read_bytes()):
            if not os.path.isfile(path.parent / name):  # noqa: PTH113  (no error for a bad name)
                raise InputError(
                    f"{path} keeps its weights in {name}, which is not beside it. Copy both files."
                ) from None
        if any(sign in str(error) for sign in _UNFINISHED_ONNX):
            raise InputError(f"{path} is truncated or damaged. Copy or export it again.") from None
        raise InputError(
            f"ONNX Runtime cannot load {path}: {error} "
            "If a float64 kernel is missing, export in float32."
        ) from None
    inputs = session.get_inputs()
    names = [entry.name for entry in inputs]
    # An exporter drops inputs that the policy ignores, so names come before positions. Three
    # inputs of other names are the first three arguments only if the second is a vector.
    known, ranks = _arguments(problem), [len(entry.shape) for entry in inputs]
    if not set(names) <= set(known):
        in_order = _in_order(names, problem)
        if not in_order or ranks[1] > 1:
            usual = f"input_names={list(FIRST_THREE)}, and 'holdings' after them if it reads those"
            fix = f"input_names among {list(known)}" if problem.life else usual
            raise InputError(f"{path} takes the inputs {names}. Export it with {fix}.")
        names = in_order
    outputs = [entry.name for entry in session.get_outputs()]
    if problem.life is None:
        outputs = outputs[:1]
    elif set(outputs) == {"spending", "weights"}:
        outputs = ["spending", "weights"]

    def run(*given: Tensor) -> list[Tensor]:
        feeds = {
            entry.name: part.numpy().astype("f8" if "double" in entry.type else "f4")
            for entry, part in zip(inputs, given, strict=True)
        }
        return [torch.from_numpy(result) for result in session.run(outputs, feeds)]

    sizes = [entry.shape[0] for entry in inputs if entry.shape]
    return _in_batches(run, names, problem, sizes, path)


def _arguments(problem: Problem) -> tuple[str, ...]:
    return OF_A_LIFE if problem.life else (*FIRST_THREE, "holdings")


def _in_order(names: Sequence[str], problem: Problem) -> list[str] | None:
    """The arguments that inputs of other names stand for, if their number tells."""
    known = _arguments(problem)
    if len(names) not in ((3, 6) if problem.life else (3, 4)):
        return None
    misplaced = any(name in known and name != known[at] for at, name in enumerate(names))
    return None if misplaced and problem.life else list(known[: len(names)])


def load_exported(path: Path, problem: Problem) -> GraphPolicy:
    logging.getLogger("torch.export").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            program = torch.export.load(_for_the_cpu(file))
    except Exception:
        check_kind(path, EXPORTED)
        raise InputError(
            f"{path} is damaged, or was exported by a torch that {torch.__version__} cannot read. "
            "Export it again with this version."
        ) from None
    wanted = program.graph_signature.user_inputs
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in wanted]
    module, layout = program.module(), program.call_spec.in_spec
    by_position, by_name = tree_unflatten(range(len(inputs)), layout)
    first, known = len(tree_leaves(by_position)), _arguments(problem)
    names = [*map(str, wanted[:first]), *by_name]
    if problem.life is None or not set(names) <= set(known):
        if not (in_order := _in_order(names, problem)):
            usual = f"{', '.join(FIRST_THREE)} and, with costs, may take holdings"
            takes = f"any of {', '.join(known)}, by name" if problem.life else usual
            raise InputError(f"{path} takes {len(inputs)} inputs; a policy takes {takes}.")
        if set(by_name) != set(in_order[first:]):
            raise InputError(
                f"{path} takes the keyword arguments {', '.join(by_name)}. Name them "
                f"{', '.join(in_order[first:])}, or export it with positional ones."
            )
        names = [*in_order[:first], *by_name]

    def run(*given: Tensor) -> list[Tensor]:
        typed = [part.to(entry.dtype) for part, entry in zip(given, inputs, strict=True)]
        arguments, keywords = tree_unflatten(typed, layout)
        result = module(*arguments, **keywords)
        return list(result) if isinstance(result, tuple | list) else [result]

    ranges = program.range_constraints.values()
    least = int(max([2, *(float(bounds.lower) for bounds in ranges)]))
    most = int(min([2**20, *(float(bounds.upper) for bounds in ranges)]))
    sizes = [entry.shape[0] for entry in inputs]
    return _in_batches(run, names, problem, sizes, path, least, most)


def _for_the_cpu(file: IO[bytes]) -> IO[bytes]:
    """The archive with every GPU renamed, since ``torch.export.load`` has no ``map_location``."""
    with zipfile.ZipFile(file) as given, zipfile.ZipFile(copy := io.BytesIO(), "w") as renamed:
        for name in given.namelist():
            content = given.read(name)
            if name.endswith(".json"):
                content = _GPU_IN_JSON.sub(b'{"type": "cpu", "index": null}', content)
            # The example inputs are pickled with their device, and are not needed.
            renamed.writestr(name, b"" if "/sample_inputs/" in name else content)
    copy.seek(0)
    return copy


def _in_batches(
    run: Callable[..., list[Tensor]],
    names: Sequence[str],
    problem: Problem,
    sizes: Sequence[object],
    path: Path,
    least: int = 2,
    most: int = 2**20,
) -> GraphPolicy:
    """Feed a graph whose batch size may be fixed, by padding and splitting. ``run`` takes the
    arguments of these ``names``, and returns the weights, or the spending and the weights."""
    fixed, notes = next((size for size in sizes if type(size) is int), None), []
    if fixed is not None and fixed < _SLOW_BATCH:
        notes.append(
            f"{path.name} has a fixed batch size of {fixed}, which is slow. "
            "Export it with a dynamic one."
        )

    asked = [*FIRST_THREE, *(name for name in _arguments(problem)[3:] if name in names)]

    def batched(*first: Tensor, **named: Tensor) -> Any:
        state, parts = dict(zip(asked, first, strict=False)) | named, []
        for paths in torch.arange(len(state["time"])).split(fixed or most):
            padded = paths[torch.arange(fixed or max(least, len(paths))) % len(paths)]
            results = run(*(state[name].cpu()[padded] for name in names))
            parts.append([r[: len(paths)] if len(r) == len(padded) else r for r in results])
        joined = tuple(map(torch.cat, zip(*parts, strict=True)))
        return joined if len(joined) > 1 else joined[0]

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, kind) for name in asked])
    batched.__dict__["__signature__"] = signature
    return GraphPolicy(batched, bool(set(names) - {"time", "age"}), notes)
