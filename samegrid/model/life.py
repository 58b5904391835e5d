"""A problem's cash flows, mortality and preferences, as arrays by date.

Proof: docs/lifetimes.md, "The model".
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.model.cash_flows import income_by_date, wage_loadings, wage_risk
from samegrid.model.mortality import survival
from samegrid.model.timeline import Timeline

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Life:
    """K steps of length h, and n assets. Date K is the horizon. The arrays are read-only.

    With the returns' shocks ``z`` and further independent standard normal shocks ``η`` and ``ε``,

        wage'  = wage exp(σ √h (wage_loadings·z + wage_own_loading η) - σ² h / 2)
        income = fixed_income + wage_income wage exp(wage_noise ε - wage_noise² / 2)

    where σ is the step's ``wage_volatility``, and the wage starts at 1. A date pays ``h income``.
    With spending ``c`` a year, and wealth ``X`` before the date's income, the investor maximises

        E Σ spending_weights U(c) + E Σ bequest_weights U((X + bequest_cushion) / bequest_years).

    An investor who does not spend has one weight, of 1, on the bequest at the horizon.
    """

    spends: bool
    dates: Array  # (K + 1,), ages if the problem has an age, or else years from today
    fixed_income: Array  # (K + 1,), money a year; never negative, and 0 at the horizon
    wage_income: Array  # (K + 1,), likewise, at a wage of 1
    wage_volatility: Array  # (K,), annual, on the step that starts at each date
    wage_loadings: Array  # (n,)
    wage_own_loading: float
    wage_noise: Array  # (K + 1,), 0 today
    alive: Array  # (K + 1,), 1 today, above 0 at every step, and 0 at the horizon
    spending_weights: Array  # (K + 1,), w = h discount^t alive
    bequest_weights: Array  # (K + 1,), v = years discount^t (alive the date before - alive)
    bequest_years: float  # 1 where there is no bequest
    bequest_cushion: float

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @classmethod
    def of(cls, document: Mapping[str, Any], return_loadings: Array) -> "Life":
        """From a checked problem, and the loadings A of its returns today."""
        timeline = Timeline(document["horizon"], document["steps"], document.get("age"))
        wage, spending = document.get("wage", {}), document.get("spending")
        fixed_income, wage_income = income_by_date(document.get("cash_flows", {}), wage, timeline)
        volatility, noise = wage_risk(wage, timeline)
        loadings = np.zeros(len(return_loadings))
        if wage:
            loadings = wage_loadings(wage["correlation"], return_loadings)
            loadings /= max(1.0, float(np.linalg.norm(loadings)))

        alive = np.append(np.ones(timeline.steps), 0.0)
        if "mortality" in document:
            alive[:-1] = survival(document["mortality"], timeline)
        dying = np.append(0.0, alive[:-1] - alive[1:])
        bequest = {"years": 1.0, "cushion": 0.0}
        if spending is None:
            spending_weights, bequest_weights = np.zeros_like(alive), dying
        else:
            discount = spending["discount"] ** (timeline.step_length * np.arange(len(alive)))
            bequest = spending.get("bequest", bequest)
            spending_weights = timeline.step_length * discount * alive
            bequest_weights = ("bequest" in spending) * bequest["years"] * discount * dying
        return cls(
            spends=spending is not None,
            dates=timeline.dates,
            fixed_income=fixed_income,
            wage_income=wage_income,
            wage_volatility=volatility,
            wage_loadings=loadings,
            wage_own_loading=max(0.0, 1 - float(loadings @ loadings)) ** 0.5,
            wage_noise=noise,
            alive=alive,
            spending_weights=spending_weights,
            bequest_weights=bequest_weights,
            bequest_years=bequest["years"],
            bequest_cushion=bequest["cushion"],
        )

    @property
    def total_weight(self) -> float:
        """Σw + Σv. The certainty equivalent solves ``U(CE) total_weight = J``."""
        return float(self.spending_weights.sum() + self.bequest_weights.sum())

    @property
    def has_wage_risk(self) -> bool:
        """Whether any income is uncertain."""
        lasting = np.append(0.0, self.wage_volatility.cumsum())
        return bool((self.wage_income * (lasting + self.wage_noise)).any())
