"""A user's network as data: a list of tensor operations, which a checkpoint can hold.

The operations are recorded for one row and mapped over the batch, and only pure ones are allowed.
So whatever the list says, a path's output depends on neither chance, memory nor another path.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from samegrid.errors import InputError

MAX_OPERATIONS, MAX_NUMBERS, MAX_ROW_NUMBERS = 2000, 2**24, 2**16
# Beside the operations that torch tags as pointwise.
_ALLOWED = frozenset(
    """_adaptive_avg_pool2d _log_softmax _native_batch_norm_legit_no_training _prelu_kernel
    _safe_softmax _softmax _to_copy _unsafe_view _weight_norm_interface addmm alias amax amin arange
    argmax argmin avg_pool2d baddbmm bmm cat celu clone constant_pad_nd convolution copy cumsum
    detach diag_embed diagonal dot elu expand eye fill flip floor_divide full full_like gather gelu
    glu hardsigmoid hardswish hardtanh index index_select leaky_relu lift_fresh_copy
    linalg_vector_norm linspace log_sigmoid_forward logsumexp max max_pool2d_with_indices mean min
    mish mm mv native_batch_norm native_group_norm native_layer_norm new_full new_ones new_zeros
    ones ones_like permute prod repeat roll scalar_tensor select select_scatter slice slice_scatter
    softplus softshrink sort split split_with_sizes squeeze stack std sum t topk trace transpose
    tril triu unbind unsafe_split unsqueeze var vdot view zeros zeros_like
    """.split()  # noqa: SIM905
)
_CONSTANTS = {
    str(constant): constant
    for constant in (
        *(torch.float64, torch.float32, torch.int64, torch.int32, torch.bool),
        *(torch.strided, torch.contiguous_format, torch.preserve_format),
    )
}


class Graph(nn.Module):
    """Maps ``(N, inputs)`` to ``(N, features)``.

    ``program`` has ``inputs``, the ``tensors`` as [shape, dtype, trainable], the ``operations`` as
    [name, arguments, keywords], and the ``output``. An argument ``{"value": i}`` is the i-th of:
    the input, the tensors, the operations' results.
    """

    def __init__(self, program: dict[str, Any], tensors: list[Tensor] | None = None) -> None:
        super().__init__()
        self.program = program
        self.features = _checked_features(program)
        self._names = [f"tensor_{index}" for index in range(len(program["tensors"]))]
        for name, values, (*_, trainable) in zip(
            self._names, tensors or _blank(program, "cpu"), program["tensors"], strict=True
        ):
            if not trainable:
                self.register_buffer(name, values.detach())
            else:
                own = values if isinstance(values, nn.Parameter) else nn.Parameter(values)
                self.register_parameter(name, own)

    def forward(self, inputs: Tensor) -> Tensor:
        tensors = [getattr(self, name) for name in self._names]

        def of_row(row: Tensor) -> Tensor:
            return _values(self.program, [row[None], *tensors])[self.program["output"]][0]

        features: Tensor = torch.vmap(of_row)(inputs)
        return features.double()


def encoded(argument: Any) -> Any:
    """An operation's argument as primitives."""
    if isinstance(argument, list | tuple):
        return [encoded(entry) for entry in argument]
    if isinstance(argument, torch.device):
        return {"constant": "device"}
    if argument is None or isinstance(argument, bool | int | float | str | dict):
        return argument
    if str(argument) not in _CONSTANTS:
        raise InputError(f"the network uses {argument}, which a checkpoint cannot hold.")
    return {"constant": str(argument)}


def _decoded(argument: Any, values: list[Any]) -> Any:
    if isinstance(argument, list):
        return [_decoded(entry, values) for entry in argument]
    if not isinstance(argument, dict):
        return argument
    if "value" in argument:
        return values[argument["value"]]
    name = argument["constant"]
    return values[0].device if name == "device" else _CONSTANTS[name]


def _values(program: dict[str, Any], values: list[Any]) -> list[Any]:
    for name, arguments, keywords in program["operations"]:
        named = {key: _decoded(entry, values) for key, entry in keywords.items()}
        values.append(_operation(name)(*_decoded(arguments, values), **named))
    return values


def _operation(name: str) -> Callable[..., Any]:
    if name == "getitem":
        return operator.getitem
    family, overload = name.split(".")
    found = getattr(getattr(torch.ops.aten, family), overload)
    if found._schema.is_mutable or torch.Tag.nondeterministic_seeded in found.tags:
        raise InputError(
            f"the network draws random numbers or changes its own state ({family}), even after "
            ".eval(). A certificate needs a plain function of the inputs."
        )
    if family not in _ALLOWED and torch.Tag.pointwise not in found.tags:
        raise InputError(
            f"the network uses the operation {family}, which a checkpoint cannot hold. Write that "
            "part with linear layers, elementwise functions, reductions and reshaping."
        )
    return found


def _blank(program: dict[str, Any], device: str) -> list[Tensor]:
    return [
        torch.zeros(shape, dtype=_CONSTANTS[dtype], device=device)  # type: ignore[arg-type]
        for shape, dtype, _ in program["tensors"]
    ]


def _checked_features(program: dict[str, Any]) -> int:
    """The output's width. A run with shapes alone finds faults before any memory is taken."""
    numbers = sum(math.prod(shape) for shape, _, _ in program["tensors"])
    if len(program["operations"]) > MAX_OPERATIONS or numbers > MAX_NUMBERS:
        raise InputError(
            f"the network has {len(program['operations']):,} operations and {numbers:,} weights; "
            f"the limits are {MAX_OPERATIONS:,} and {MAX_NUMBERS:,}."
        )
    row = torch.zeros(1, program["inputs"], dtype=torch.float64, device="meta")
    values = _values(program, [row, *_blank(program, "meta")])
    largest = max(value.numel() for value in values if isinstance(value, Tensor))
    if largest > max(numbers, MAX_ROW_NUMBERS):
        raise InputError(
            f"the network computes {largest:,} numbers at once for each path; the limit is "
            f"{MAX_ROW_NUMBERS:,}."
        )
    _, features = values[program["output"]].shape
    return int(features)
