"""A policy from an ONNX file or a ``torch.export`` file."""

import io
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_unflatten

from samegrid.errors import InputError
from verify.policies.contents import external_data_names
from verify.policies.graph_kinds import EXPORTED, ONNX, check_kind

_ARGUMENTS = ("time", "wealth", "predictors", "holdings")
_SLOW_BATCH = 64
_UNFINISHED_ONNX = "INVALID_PROTOBUF", "No graph was found", "Missing opset"
_GPU_IN_JSON = re.compile(rb'\{"type": "(?:cuda|mps|xpu)", "index": \w+\}')


class GraphPolicy(NamedTuple):
    policy: Callable[..., Tensor]
    reads_state: bool  # anything but time
    notes: list[str]


def load_onnx(path: Path) -> GraphPolicy:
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
    named = set(names) <= set(_ARGUMENTS)
    ranks = [len(entry.shape) for entry in inputs]
    if not named and (len(names) not in (3, 4) or ranks[1] > 1):
        raise InputError(
            f"{path} takes the inputs {names}. Export it with input_names={list(_ARGUMENTS[:3])}, "
            "and 'holdings' after them if it reads those."
        )
    positions = [_ARGUMENTS.index(name) for name in names] if named else range(len(names))

    def run(*state: Tensor) -> Tensor:
        feeds = {
            entry.name: state[position].numpy().astype("f8" if "double" in entry.type else "f4")
            for entry, position in zip(inputs, positions, strict=True)
        }
        return torch.from_numpy(session.run(None, feeds)[0])

    sizes = [entry.shape[0] for entry in inputs if entry.shape]
    return _in_batches(run, positions, sizes, path)


def load_exported(path: Path) -> GraphPolicy:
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
    if len(inputs) not in (3, 4):
        raise InputError(
            f"{path} takes {len(inputs)} inputs; a policy takes {', '.join(_ARGUMENTS[:3])} and, "
            "with costs, may take holdings."
        )
    module, layout = program.module(), program.call_spec.in_spec
    by_position, by_name = tree_unflatten(range(len(inputs)), layout)
    first = len(tree_leaves(by_position))
    if set(by_name) != set(_ARGUMENTS[first : len(inputs)]):
        raise InputError(
            f"{path} takes the keyword arguments {', '.join(by_name)}. Name them "
            f"{', '.join(_ARGUMENTS[first : len(inputs)])}, or export it with positional ones."
        )
    positions = [*range(first), *map(_ARGUMENTS.index, by_name)]

    def run(*state: Tensor) -> Tensor:
        given = [state[at].to(entry.dtype) for at, entry in zip(positions, inputs, strict=True)]
        arguments, keywords = tree_unflatten(given, layout)
        result: Tensor = module(*arguments, **keywords)
        return result

    ranges = program.range_constraints.values()
    least = int(max([2, *(float(bounds.lower) for bounds in ranges)]))
    most = int(min([2**20, *(float(bounds.upper) for bounds in ranges)]))
    return _in_batches(run, positions, [entry.shape[0] for entry in inputs], path, least, most)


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
    run: Callable[..., Tensor],
    positions: Sequence[int],
    sizes: Sequence[object],
    path: Path,
    least: int = 2,
    most: int = 2**20,
) -> GraphPolicy:
    """Feed a graph whose batch size may be fixed, by padding and splitting."""
    fixed, notes = next((size for size in sizes if type(size) is int), None), []
    if fixed is not None and fixed < _SLOW_BATCH:
        notes.append(
            f"{path.name} has a fixed batch size of {fixed}, which is slow. "
            "Export it with a dynamic one."
        )

    def batched(*state: Tensor) -> Tensor:
        parts = []
        for paths in torch.arange(len(state[0])).split(fixed or most):
            padded = paths[torch.arange(fixed or max(least, len(paths))) % len(paths)]
            result = run(*(part.cpu()[padded] for part in state))
            parts.append(result[: len(paths)] if len(result) == len(padded) else result)
        return torch.cat(parts)

    def with_holdings(time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor) -> Tensor:
        return batched(time, wealth, predictors, holdings)

    return GraphPolicy(with_holdings if 3 in positions else batched, any(positions), notes)
