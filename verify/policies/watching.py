"""What a policy's own operations show: whether it reads the state, and which numbers it uses.

Proof: docs/user-policies.md, "The scan".
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from verify.policies.arguments import Arguments
from verify.policies.guard import GuardedPolicy

_SHAPE_ONLY = {
    *("shape", "dtype", "device", "ndim", "__len__", "size", "dim", "numel"),
    *("new_full", "new_zeros", "new_ones", "new_empty", "new_tensor"),
    *("full_like", "zeros_like", "ones_like", "empty_like"),
}
_VIEWS = {"__getitem__", "unsqueeze", "view", "reshape", "expand", "repeat", "float", "double"}
_PRODUCTS = {"mul", "__mul__", "__rmul__"}
_MOST_NUMBERS = 64


@dataclass
class Reading:
    reads_state: bool = False
    numbers: set[float] = field(default_factory=set)  # candidates for its thresholds


def watch(guard: GuardedPolicy, states: Iterable[Arguments]) -> Reading:
    """Hand the policy tensors that report every operation on them."""
    reading = Reading(numbers={n for code in guard.callers for n in _written_numbers(code.policy)})

    class Watched(Tensor):
        @classmethod
        def __torch_function__(
            cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            name = getattr(func, "__name__", "")
            name = getattr(func.__self__, "__name__", "") if name == "__get__" else name  # type: ignore[attr-defined]
            given = [*args, *(kwargs or {}).values()]
            numbers = [float(value) for value in given if type(value) in (int, float)]
            only_first = not any(isinstance(value, cls) for value in given[1:])
            if (name in _SHAPE_ONLY and only_first) or (name in _PRODUCTS and numbers == [0]):
                with torch._C.DisableTorchFunctionSubclass():
                    return func(*args, **(kwargs or {}))
            if name not in _VIEWS or not only_first:
                reading.reads_state = True
                if len(reading.numbers) < 2 * _MOST_NUMBERS:
                    reading.numbers.update(filter(math.isfinite, numbers))
            return super().__torch_function__(func, types, args, kwargs)

    for state in states:
        try:
            for caller in guard.callers:
                caller.watched(state, lambda values: values.as_subclass(Watched))
        except Exception:  # compiled code may refuse a subclass
            return Reading(True, reading.numbers)
    return reading


def _written_numbers(policy: Any) -> set[float]:
    """The constants of a function or an object, for arithmetic that is not done in PyTorch."""
    function = (
        policy if hasattr(policy, "__code__") else getattr(policy, "forward", policy.__call__)
    )
    values = [*getattr(policy, "__dict__", {}).values()]
    if code := getattr(function, "__code__", None):
        with suppress(ValueError):  # a cell may be empty
            values += [cell.cell_contents for cell in function.__closure__ or ()]
        values += [*code.co_consts, *(function.__defaults__ or ())]
        values += [function.__globals__.get(name) for name in code.co_names]
    # Sums of money are often written as whole numbers.
    values += [float(value) for value in values if type(value) is int and 100 <= value < 1e15]
    numbers = [
        float(value) for value in values if isinstance(value, float) and math.isfinite(value)
    ]
    return set(numbers[:_MOST_NUMBERS])
