"""The checks on the paths used, and the allowance that pays for rounding.

Proof: docs/method.md, "Withholding" and "Rounding".
"""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from samegrid.engine.ledger import LedgerAccount, PathLedger
from samegrid.engine.walk import Step
from samegrid.errors import Failure, InputError
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING

FEASIBILITY_TOLERANCE = 1e-9
"""The largest excess over a row, in units of weight, that counts as rounding."""

StepT = TypeVar("StepT", bound=Step)


def rounding_allowance(ledger: PathLedger, account: LedgerAccount) -> float:
    """Check the dual, its companion and one policy. Returns what rounding can hide, over y."""
    for fault, holds in ledger.checks.items():
        if not holds:
            raise Failure(f"the dual {fault} or not a number.")
    if not ledger.companion.total(lambda paid: paid.log_price + paid.log_amount).isfinite().all():
        raise Failure("the dual's deflator is not finite on some paths.")
    excesses = ledger.companion.excess.maximum(account.excess).cpu().numpy()
    for name, excess in zip(ledger.problem.constraints.names, excesses, strict=True):
        if not excess <= FEASIBILITY_TOLERANCE:
            raise Failure(f"the checkpoint's weights exceed {name} by {excess:.3g} on some paths.")
    return ledger.kind.rounding_allowance(
        ledger.problem, ledger.largest_multipliers.cpu().numpy(), excesses.clip(min=SLACK_ROUNDING)
    )


def with_market_checked(problem: Problem, steps: Iterable[StepT]) -> Iterator[StepT]:
    """Hold a market written in Python to its claim of constant loadings."""
    market, first = problem.market, None
    for step in steps:
        if market.constant_loadings and market.factor_form() is None:
            if first is None:
                start = problem.start(1, step.state.time.device)
                first = market.coefficients(start.new_zeros(1), start)
            for name in ("loadings", "traded", "orthogonal"):
                if not (getattr(step.state.coefficients, name) == getattr(first, name)).all():
                    raise InputError(
                        f"{type(market).__name__} declares constant_loadings, but its {name} "
                        f"changed at step {step.state.step}. Remove the declaration."
                    )
        yield step
