"""Calling a user's policy in the form that it expects, and reading what it returns.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

import inspect
import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from samegrid.errors import InputError
from samegrid.model.problem import Problem

_CPU = torch.device("cpu")


class Arguments(NamedTuple):
    """The states at which a policy is asked."""

    time: Tensor
    wealth: Tensor
    predictors: Tensor
    holdings: Tensor | None = None

    def at(self, paths: slice | Tensor) -> "Arguments":
        holdings = None if self.holdings is None else self.holdings[paths]
        return Arguments(self.time[paths], self.wealth[paths], self.predictors[paths], holdings)

    def describe(self, problem: Problem, path: int) -> str:
        time = float(self.time[path])
        named = zip(problem.market.predictors, self.predictors[path].tolist(), strict=True)
        values = [f"wealth={float(self.wealth[path]):.6g}"]
        values += [f"{name}={value:.6g}" for name, value in named]
        if self.holdings is not None:
            values.append(f"holdings of {describe_weights(problem, self.holdings[path])}")
        step = round(time / problem.step_length)
        return f"step {step} (time {time:.4g}), state {', '.join(values)}"


def describe_weights(problem: Problem, weights: Tensor, most: int = 4) -> str:
    largest = sorted(weights.abs().argsort(descending=True, stable=True)[:most].tolist())
    named = [f"{problem.market.assets[asset]} {100 * weights[asset]:z.4g}%" for asset in largest]
    return ", ".join(named) + f" and {len(weights) - most} smaller" * (len(weights) > most)


def market_is_defined(problem: Problem, time: Tensor, predictors: Tensor) -> Tensor:
    """A market in Python may have no coefficients far out. Such places are not states."""
    if problem.market.has_finite_value:
        return torch.ones_like(time, dtype=torch.bool)
    now = problem.market.coefficients(time, predictors)
    total = now.rate + now.premium.sum(1) + now.drift.sum(1) + now.covariance.sum((-2, -1))
    return (total + now.predictor_covariance.sum((-2, -1))).isfinite()


def takes_holdings(policy: Callable[..., Any], problem: Problem) -> bool:
    """Whether it has a fourth argument that is required, or is called ``holdings``."""
    try:
        signature = inspect.signature(policy.forward if isinstance(policy, nn.Module) else policy)
    except (TypeError, ValueError):
        return False
    fourth = [
        entry
        for entry in signature.parameters.values()
        if entry.kind in (entry.POSITIONAL_ONLY, entry.POSITIONAL_OR_KEYWORD)
    ][3:4]
    return any(
        entry.default is entry.empty or (entry.name == "holdings" and problem.costs is not None)
        for entry in fourth
    )


class Caller:
    """The first call settles the precision and the device that the policy gets."""

    def __init__(self, policy: Callable[..., Any], problem: Problem, name: str) -> None:
        self.policy, self.problem, self.name = policy, problem, name
        self.takes_holdings = takes_holdings(policy, problem)
        if self.takes_holdings and problem.costs is None:
            raise InputError(
                f"the policy {name} takes holdings, but the problem has no costs, so holdings are "
                "no part of its state. Add costs, or take only time, wealth and predictors."
            )
        own = chain(policy.parameters(), policy.buffers()) if isinstance(policy, nn.Module) else ()
        self._device = next((values.device for values in own), _CPU)
        self._dtype, self._settled = torch.float64, False

    def __call__(self, state: Arguments, show: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Weights in float64, on the state's device. ``show`` wraps every argument but time."""
        given = [part for part in state[: 3 + self.takes_holdings] if part is not None]
        while True:
            # Copies, in case it writes to its arguments; what it prints is not a result.
            time, *rest = (part.to(self._device, self._dtype, copy=True) for part in given)
            try:
                with redirect_stdout(sys.stderr):
                    result = self.policy(time, *(map(show, rest) if show else rest))
            except RuntimeError as error:
                if self._settled or not self._adapt(str(error), state.time.device):
                    raise
            else:
                self._settled = True
                weights = torch.as_tensor(self._by_name(result), dtype=torch.float64)
                return weights.detach().to(state.time.device, copy=True)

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
