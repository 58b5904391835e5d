"""``samegrid fit`` for Python."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError, suggestion
from samegrid.files.labelled import plain
from samegrid.files.remarks import Remarks
from samegrid.history.fitting import Fit, fit_sample
from samegrid.history.request import FitRequest, Names, Source, Spelling
from samegrid.history.sample import read_sample
from samegrid.history.table import NoDates
from samegrid.history.without_dates import fit_assumptions

if TYPE_CHECKING:
    from samegrid.model.problem import Problem

_SPELLING = [field.name for field in fields(Spelling)]
_OPTIONS = [field.name for field in fields(FitRequest)][1:] + _SPELLING
_KEYWORDS = {"from": "first", "to": "last", "predictor": "predictors"} | {
    name.replace("_", "-"): name for name in _OPTIONS
}


def fit(
    history: "Source | Sequence[Source]",
    *,
    columns: Names | None = None,
    rate: str | float | None = None,
    predictors: Sequence[str] = (),
    shrink: bool = False,
    horizon: float | None = None,
    steps: int | None = None,
    risk_aversion: float | None = None,
    constraints: Mapping[str, Any] | None = None,
    initial_wealth: float | None = None,
    costs: Mapping[str, Any] | None = None,
    holdings: Mapping[str, float] | None = None,
    **options: Any,
) -> "Problem":
    """Estimate a market from dated prices or returns, and pose a problem in it.

    Args:
        history: A DataFrame with dates as its index or in a column, a path, or a list of them.
            Tables of expected returns, volatilities and correlations serve too.
        columns: The assets. By default, every column but the rate and the predictors.
        rate: An annual decimal, or a column's name.
        predictors: Each is a column, ``"A/B"``, or ``"log(...)"`` of either.
        shrink: Shrink the estimates and correct their bias; the assets may outnumber the periods.
        horizon: In years; 3 by default.
        steps: The number of rebalancing dates; by default one a month, or one a scenario's period.
        risk_aversion: 5 by default.
        constraints: As in a problem file. By default long only with no borrowing; ``{}`` is none.
        initial_wealth: As in a problem file, like ``costs`` and ``holdings``.
        options: The other flags of ``samegrid fit``, such as ``kind``, ``side``, ``every``,
            ``first``, ``last``, ``regimes`` and ``resample``.

    Whatever deserves a second look is issued as a warning. ``fit_history`` also gives the standard
    errors, and an account of how the history was read.

    >>> import numpy as np, pandas as pd, samegrid
    >>> months = pd.date_range("2000-01-31", periods=240, freq="ME")
    >>> draws = np.random.default_rng(0).normal([0.008, 0.003], [0.045, 0.015], (240, 2))
    >>> frame = pd.DataFrame(draws, months, ["stocks", "bonds"])
    >>> problem = samegrid.fit(frame, rate=0.02, horizon=1, risk_aversion=4)
    >>> problem.market.assets, problem.steps, problem.estimation["years"]
    (('stocks', 'bonds'), 12, 20.0)
    """
    fitted = fit_history(
        history, columns=columns, rate=rate, predictors=predictors, shrink=shrink, **options
    )
    from samegrid.model.problem import Problem
    from samegrid.model.problem_file import check_problem

    document = fitted.document
    if steps is None and isinstance(horizon, Real) and 0 < float(horizon) < 1e6:
        steps = max(1, round(document["steps"] / document["horizon"] * float(horizon)))
    stated = {
        "horizon": horizon,
        "steps": steps,
        "risk_aversion": risk_aversion,
        "constraints": constraints,
        "initial_wealth": initial_wealth,
        "costs": costs,
        "holdings": holdings,
    }
    stated = {key: plain(value, key) for key, value in stated.items() if value is not None}
    checked = check_problem(document | stated)
    for warning in fitted.warnings + checked.warnings:
        warnings.warn(warning, stacklevel=2)
    return Problem.from_document(checked.document)


def fit_history(request: "FitRequest | Source | Sequence[Source]", **options: Any) -> Fit:
    """What ``samegrid fit`` writes and prints, for a request or for a history and its options.

    >>> import pandas as pd
    >>> months = pd.date_range("2020-01-31", periods=24, freq="ME")
    >>> fitted = fit_history(pd.DataFrame({"fund": 12 * [0.041, -0.025]}, months), rate=0.02)
    >>> print(fitted.summary.splitlines()[-1])
    fund       7.59% (8.20%)     11.59% (1.71%)
    """
    if isinstance(request, FitRequest):
        if options:
            raise InputError("give either a FitRequest, or a history and its options.")
        return _fulfil(request)
    try:
        fitted = _fulfil(request_for(request, **options))
    except InputError as error:
        raise InputError(with_keywords(str(error))) from None
    warned = [with_keywords(warning) for warning in fitted.warnings]
    return Fit(fitted.text, with_keywords(fitted.summary), warned)


def request_for(history: "Source | Sequence[Source]", **options: Any) -> FitRequest:
    """The request that a Python caller's keywords stand for."""
    for name in options:
        if name not in _OPTIONS:
            raise InputError(f"unknown option {name!r}. {suggestion(name, _OPTIONS)}")
    spelling = Spelling(**{name: options.pop(name) for name in _SPELLING if name in options})
    options.setdefault("spelling", spelling)
    return FitRequest(history, **options)


def _fulfil(request: FitRequest) -> Fit:
    remarks = Remarks()
    assumed = request.expected or request.heading or request.currency or request.repair_correlation
    try:
        if not assumed:
            return fit_sample(read_sample(request, remarks), request.method, remarks)
        refusal = "a history takes no --expected, --heading, --currency or --repair-correlation."
    except NoDates as error:
        refusal = str(error)
    if fitted := fit_assumptions(request):
        return fitted
    raise InputError(
        f"{refusal} A table of assumptions needs each asset's name, and columns headed expected "
        "return and volatility."
    )


def with_keywords(message: str, keywords: Mapping[str, str] = _KEYWORDS) -> str:
    """The command line's flags as the keywords that stand for them."""
    return re.sub(
        r"(?<![\w-])--([a-z]+(-[a-z]+)*)",
        lambda flag: f"`{keywords[flag[1]]}`" if flag[1] in keywords else flag[0],
        message,
    )
