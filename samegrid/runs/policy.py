"""A run's trained policy as a plain function."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.model.costs import check_holdings
from samegrid.model.market import Market
from samegrid.model.problem import Problem
from samegrid.runs.frozen import FrozenRun, as_run

_ROUNDING = 1e-6  # of arguments in float32


def load_policy(folder: FrozenRun | str | Path, market: Market | None = None) -> Callable[..., Any]:
    """A run's trained policy, from ``time`` (N,), ``wealth`` (N,) and ``predictors`` (N, d) to
    float64 weights (N, assets). With costs it also takes ``holdings`` (N, assets), the weights
    before trading. With cash flows it also takes ``income`` a year and ``wage``, both (N,), which
    are by default the date's mean income and 1; and where the life spends, it returns
    ``(spending a year, weights)``. Tensors, arrays and lists all serve; DataFrames are aligned by
    name. A state outside the problem, such as holdings in percent, raises ``InputError``.

    Args:
        folder: A run, or its folder.
        market: Needed only for a folder whose market was written in Python.

    >>> import lightning_modules, samegrid
    >>> policy = load_policy(lightning_modules.train(samegrid.load_problem("merton")))
    >>> policy(time=[0.0, 0.5], wealth=[1.0, 1.2], predictors=[[], []]).shape[0]
    2
    """
    network = as_run(folder, market).policy
    assets, names = network.problem.market.assets, network.problem.market.predictors
    columns = {"predictors": names, "holdings": assets}

    def checked(**given: Any) -> list[Tensor]:
        state = [_tensor(value, name, columns.get(name)) for name, value in given.items()]
        widths = [(len(columns[name]),) if name in columns else () for name in given]
        shapes, paths = [tuple(part.shape) for part in state], state[0].numel()
        if shapes != [(paths, *width) for width in widths]:
            wanted = ", ".join(f"(N, {width[0]})" if width else "(N,)" for width in widths)
            raise InputError(f"{', '.join(given)} must be shaped {wanted}; got {shapes}.")
        if paths:
            _check_state(network.problem, dict(zip(given, state, strict=True)))
        network.to(state[0].device)
        return state

    def weights(**given: Any) -> Tensor:
        state = checked(**given)
        chosen: Tensor = network(*state) if len(state[0]) else state[0].new_zeros(0, len(assets))
        return chosen

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor) -> Tensor:
        return weights(time=time, wealth=wealth, predictors=predictors)

    def trading_policy(
        time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor
    ) -> Tensor:
        return weights(time=time, wealth=wealth, predictors=predictors, holdings=holdings)

    def life_policy(
        time: Tensor,
        wealth: Tensor,
        predictors: Tensor,
        income: Tensor | None = None,
        wage: Tensor | None = None,
    ) -> Any:
        assert isinstance(network, LifeNetwork)
        state = {"time": time, "wealth": wealth, "predictors": predictors}
        optional = {"income": income, "wage": wage}
        state |= {name: value for name, value in optional.items() if value is not None}
        state = dict(zip(state, checked(**state), strict=True))
        life, time = network.life, state["time"]
        steps = network.steps_at(time).cpu().numpy()
        state.setdefault("wage", torch.ones_like(time))
        following = time.new_tensor(life.wage_income[steps]) * state["wage"]
        state.setdefault("income", time.new_tensor(life.fixed_income[steps]) + following)
        chosen = network(**state)
        return chosen if life.spends else chosen[1]

    if network.problem.life is not None:
        return life_policy
    return policy if network.problem.costs is None else trading_policy


def _check_state(problem: Problem, state: dict[str, Tensor]) -> None:
    for name, values in state.items():
        if not values.isfinite().all():
            raise InputError(f"{name} must be finite; got NaN or infinity.")
    time, wealth = state["time"].detach(), state["wealth"].detach()
    if (outside := (time < 0) | (time > problem.horizon * (1 + _ROUNDING))).any():
        raise InputError(
            f"time is in years from today, from 0 to the horizon of {problem.horizon:g}; got "
            f"{float(time[outside][0]):g}."
        )
    if (poorest := float(wealth.min())) <= 0 and problem.life is None:
        raise InputError(f"wealth must be above 0; got {poorest:g}.")
    for name in ("wealth", "income", "wage"):
        if name in state and (least := float(state[name].detach().min())) < 0:
            raise InputError(f"{name} must be 0 or more; got {least:g}.")
    if "holdings" in state:
        held = state["holdings"].detach()
        excess = torch.maximum(held.sum(1), -held.clamp(max=0).sum(1))
        if excess.max() > 1 + _ROUNDING:
            check_holdings(held[excess.argmax()].tolist(), problem.market.assets)


def _tensor(value: Any, key: str, names: Any) -> Tensor:
    if names and hasattr(value, "columns") and list(value.columns) != list(range(len(names))):
        value = value.rename(columns=str)
        if sorted(value.columns) != sorted(names):
            raise InputError(f"{key} must have the columns {list(names)}; got {list(value)}.")
        value = value[list(names)]
    try:
        numbers = value if isinstance(value, Tensor) else np.array(value, dtype=float)
        return torch.as_tensor(numbers, dtype=torch.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key} must be an array of numbers: {error}") from None
