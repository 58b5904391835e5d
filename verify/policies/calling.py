"""Calling a user's policy in the form that it expects, and reading what it returns.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from samegrid.errors import InputError
from samegrid.model.problem import Problem
from verify.policies.arguments import Arguments
from verify.policies.signatures import asked_arguments

_CPU = torch.device("cpu")
Show = Callable[[Tensor], Tensor]


class Caller:
    """The first call settles the precision and the device that the policy gets."""

    def __init__(self, policy: Callable[..., Any], problem: Problem, name: str) -> None:
        self.policy, self.problem, self.name = policy, problem, name
        self.asked = asked_arguments(policy, problem, name)
        self.takes_holdings = "holdings" in self.asked.by_position
        own = chain(policy.parameters(), policy.buffers()) if isinstance(policy, nn.Module) else ()
        self._device = next((values.device for values in own), _CPU)
        self._dtype, self._settled = torch.float64, False

    def __call__(self, state: Arguments) -> Tensor:
        """The weights, in float64 on the state's device."""
        return self._tensor(self._by_name(self._result(state, None)), state)

    def parts(self, state: Arguments) -> tuple[Tensor | None, Tensor | None]:
        """Spending and weights. With cash flows it may return that pair, and None for either."""
        result = self._result(state, None)
        paired = self.problem.life is not None and isinstance(result, tuple | list)
        if not (paired and len(result) == 2 and not isinstance(result[0], list | tuple)):
            return None, self._tensor(self._by_name(result), state)
        spending, weights = result
        return (
            None if spending is None else self._tensor(spending, state),
            None if weights is None else self._tensor(self._by_name(weights), state),
        )

    def watched(self, state: Arguments, show: Show) -> None:
        """Call it with ``show`` wrapped round every argument but the date."""
        self._result(state, show)

    def _result(self, state: Arguments, show: Show | None) -> Any:
        values = state._asdict() | {"age": state.time + (self.problem.age or 0.0)}

        def given(name: str) -> Tensor:
            # A copy, in case it writes to its arguments.
            part: Tensor = values[name].to(self._device, self._dtype, copy=True)
            return show(part) if show and name not in ("time", "age") else part

        while True:
            first = [given(name) for name in self.asked.by_position if values[name] is not None]
            named = {name: given(name) for name in self.asked.by_keyword}
            try:
                with redirect_stdout(sys.stderr):  # what it prints is not a result
                    result = self.policy(*first, **named)
            except RuntimeError as error:
                if self._settled or not self._adapt(str(error), state.time.device):
                    raise
            else:
                self._settled = True
                return result

    @staticmethod
    def _tensor(result: Any, state: Arguments) -> Tensor:
        values = torch.as_tensor(result, dtype=torch.float64)
        return values.detach().to(state.time.device, copy=True)

    def _adapt(self, complaint: str, device: torch.device) -> bool:
        if self._dtype is torch.float64 and ("dtype" in complaint or "double" in complaint.lower()):
            self._dtype = torch.float32
        elif self._device != device and "device" in complaint:
            self._device = device
        elif self._device == _CPU and (gpu := re.search(r"cuda:\d+", complaint)):
            self._device = torch.device(gpu[0])  # where a function keeps its own tensors
        else:
            return False
        return True

    def _by_name(self, result: Any) -> Any:
        """A data frame's columns are matched to the assets, unless they are only numbered."""
        if not (hasattr(result, "columns") and hasattr(result, "to_numpy")):
            return result
        columns, assets = list(result.columns), list(self.problem.market.assets)
        labels, values = [str(column) for column in columns], result.to_numpy()
        if sorted(labels) == sorted(assets):
            return values[:, [labels.index(asset) for asset in assets]].astype(float)
        if columns != list(range(len(columns))):
            raise InputError(
                f"the policy {self.name} returned the columns {', '.join(labels[:12])}; they must "
                f"be the assets, {', '.join(assets[:12])}."
            )
        return values.astype(float)
