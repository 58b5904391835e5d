"""The checks on the paths used, and the allowance that pays for rounding."""

from collections.abc import Iterable, Iterator

import torch

from samegrid.engine.walk import Step
from samegrid.errors import Failure, InputError
from samegrid.kinds.frictionless.accounts import SLACK_ROUNDING, Accounts
from samegrid.model.problem import Problem

FEASIBILITY_TOLERANCE = 1e-9
"""The largest excess over a row, in units of weight, that counts as rounding."""


def rounding_allowance(accounts: Accounts) -> float:
    """Check both policies and the dual; return the most that rounding can hide, over y.

    An excess over a row, or a slack taken for zero, is worth at most its multiplier a year.
    """
    problem = accounts.problem
    constraints = problem.constraints
    if not (accounts.smallest_multipliers >= 0).all():
        raise Failure("the dual has a multiplier that is negative or not a number.")
    if not (accounts.log_deflator + accounts.companion.log_wealth).isfinite().all():
        raise Failure("the dual's deflator is not finite on some paths.")
    violation = torch.maximum(accounts.companion.violation, accounts.policy.violation).cpu().numpy()
    for name, excess in zip(constraints.names, violation, strict=True):
        if not excess <= FEASIBILITY_TOLERANCE:
            raise Failure(f"the checkpoint's weights exceed {name} by {excess:.3g} on some paths.")
    largest = accounts.largest_multipliers.cpu().numpy() * constraints.row_scales
    charge = largest @ violation.clip(min=SLACK_ROUNDING)
    return 1e-13 + 1e-15 * problem.steps + problem.horizon * float(charge)


def with_market_checked(problem: Problem, dates: Iterable[Step]) -> Iterator[Step]:
    """Hold a market written in Python to its claim of constant loadings."""
    market, first = problem.market, None
    for date in dates:
        if market.constant_loadings and market.factor_form() is None:
            if first is None:
                start = problem.start(1, date.state.time.device)
                first = market.coefficients(start.new_zeros(1), start)
            for name in ("loadings", "traded", "orthogonal"):
                if not (getattr(date.coefficients, name) == getattr(first, name)).all():
                    raise InputError(
                        f"{type(market).__name__} declares constant_loadings, but its {name} "
                        f"changed at step {date.state.step}. Remove the declaration."
                    )
        yield date
