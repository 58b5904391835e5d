"""A portfolio problem: a market, a feasible set, a grid and a CRRA investor.

Proof: docs/method.md, "The problem".
"""

import hashlib
import json
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.files.labelled import plain
from samegrid.model.constraints import Polyhedron
from samegrid.model.costs import Costs, check_trading
from samegrid.model.estimation import check_estimation, model_warnings
from samegrid.model.factor_market import FactorMarket
from samegrid.model.life import Life
from samegrid.model.life_file import LIFE_KEYS, check_life
from samegrid.model.limits_file import blank_warnings, naming_the_change
from samegrid.model.market import Market
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.moments import market_of_moments
from samegrid.model.problem_file import (
    CheckedProblem,
    check_investor,
    check_problem,
    problem_path,
    read_problem_file,
    without_estimation,
)
from samegrid.model.python_market import describe_market
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.risk_conflicts import check_moving_risk, check_risk
from samegrid.model.scenario_market import ScenarioMarket
from samegrid.model.timeline import Timeline
from samegrid.model.utility import Utility


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Maximise the mean utility of final wealth, or of spending, by choices on ``steps`` dates.

    Args:
        market: The assets, the predictors and their dynamics.
        constraints: The limits on the weights.
        horizon: In years.
        steps: The number of dates at which weights are set.
        risk_aversion: γ, of the utility ``X^(1-γ) / (1-γ)``; 1 is log utility.
        initial_wealth: Money. Without cash flows, only a policy that reads wealth notices it.
        costs: A problem file's ``costs`` section, such as ``{"proportional": 0.002}``.
        holdings: Today's weights before trading, by name or in order; the default is cash.
        estimation: A problem file's ``estimation`` section. No certificate depends on it.
        age, cash_flows, wage, spending, mortality: As in a problem file; ``life`` has them by date.

    >>> market = {"rate": 0.02, "assets": ["stock"], "premium": [0.05], "volatility": [0.2]}
    >>> problem = Problem.from_document(
    ...     {"horizon": 1, "steps": 4, "risk_aversion": 3, "market": market}
    ... )
    >>> problem.step_length
    0.25
    """

    market: Market
    constraints: Polyhedron
    horizon: float
    steps: int
    risk_aversion: float
    initial_wealth: float = 1.0
    costs: Costs | None = None
    holdings: Sequence[float] | None = None
    estimation: Mapping[str, Any] | None = None
    age: float | None = None
    cash_flows: Mapping[str, Any] | None = None
    wage: Mapping[str, Any] | None = None
    spending: Mapping[str, Any] | None = None
    mortality: Mapping[Any, Any] | str | Path | None = None
    _rows: dict[torch.device, tuple[Tensor, Tensor]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        if self.constraints.linear.shape[1] != len(self.market.assets):
            raise InputError("the constraints and the market must have the same assets.")
        document = self.document()
        if isinstance(self.market, MixtureMarket):
            check_problem(document)
            object.__setattr__(self, "market", self.market.on_steps_of(self.step_length))
        self._check_limits_on_risk()
        if "costs" in document:
            object.__setattr__(self, "costs", Costs.of(document["costs"]))
        if "holdings" in document:
            object.__setattr__(self, "holdings", tuple(document["holdings"]))
        for key in ("estimation", *LIFE_KEYS):
            object.__setattr__(self, key, document.get(key))

    def _check_limits_on_risk(self) -> None:
        for date, limits in self.constraints.as_stated(self.market.assets).items():
            with naming_the_change(date):
                if not self.market.constant_loadings:
                    check_moving_risk(limits, type(self.market).__name__)
                elif limits.limits_risk:
                    check_risk(limits, self._covariance_today())

    @classmethod
    def from_document(cls, content: Any) -> "Problem":
        """A problem from the nested mapping of a problem file."""
        return cls._from_checked(check_problem(content))

    @classmethod
    def _from_checked(cls, checked: CheckedProblem) -> "Problem":
        document = dict(checked.document)
        market = _market_of(document.pop("market"), document["horizon"] / document["steps"])
        limits = Polyhedron.from_limits(market.assets, document.pop("constraints"))
        return cls(market, replace(limits, blank=checked.blank_limits), **document)

    @classmethod
    def from_moments(
        cls,
        premium: Any,
        covariance: Any,
        *,
        rate: float,
        horizon: float,
        steps: int,
        risk_aversion: float,
        constraints: Mapping[str, Any] | None = None,
        assets: Sequence[str] | None = None,
        repair_correlation: bool = False,
        **sections: Any,
    ) -> "Problem":
        """A problem in a constant market. pandas labels are aligned by name, here and in limits.

        Args:
            premium: Annual expected returns less ``rate``, (assets,): a Series, dict or array.
            covariance: Of annual returns, (assets, assets): a DataFrame or an array.
            rate: The annual return on cash, as a decimal.
            horizon, steps, risk_aversion: As for ``Problem``.
            constraints: As in a problem file; there are none by default.
            assets: The names and their order. By default the labels, or else asset_1, asset_2...
            repair_correlation: Use the nearest valid matrix, and warn how far it is.
            sections: Any other key of a problem file, such as ``costs`` or ``cash_flows``.

        >>> problem = Problem.from_moments(
        ...     {"stocks": 0.05, "bonds": 0.01}, [[0.0256, 0.0016], [0.0016, 0.0025]],
        ...     rate=0.02, horizon=1, steps=12, risk_aversion=4, constraints={"min_weight": 0},
        ... )
        >>> problem.constraints.names
        ('stocks.min', 'bonds.min')
        """
        market = market_of_moments(premium, covariance, assets)
        market |= {"rate": rate, "repair_correlation": repair_correlation}
        investor = {"horizon": horizon, "steps": steps, "risk_aversion": risk_aversion}
        life = {key: sections.pop(key) for key in LIFE_KEYS if key in sections}
        stated = plain(sections | {"constraints": constraints}, "problem")
        checked = check_problem(stated | life | investor | {"market": market})
        for note in checked.warnings:
            warnings.warn(note, stacklevel=2)
        return cls._from_checked(checked)

    def __repr__(self) -> str:
        market = self.market
        return (
            f"<Problem: assets={reprlib.repr(list(market.assets))}, "
            f"predictors={reprlib.repr(list(market.predictors))}, "
            f"limits={len(self.constraints.names)}, horizon={self.horizon:g}, steps={self.steps}, "
            f"risk_aversion={self.risk_aversion:g}{', with costs' * (self.costs is not None)}"
            f"{', with cash flows' * (self.life is not None)}>"
        )

    @cached_property
    def utility(self) -> Utility:
        return Utility.of(float(self.risk_aversion))

    @cached_property
    def life(self) -> Life | None:
        """Income, mortality and the weights of utility by date. None for a lump sum."""
        if self.cash_flows is None and self.spending is None:
            return None
        return Life.of(self.document(), self._loadings_today)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(float(self.horizon), int(self.steps), self.age)

    def constraints_at(self, step: int) -> Polyhedron:
        """The limits in force at a step. Every step's have the same rows, in the same order."""
        for date, limits in reversed(self.constraints.changes):
            if step >= self.timeline.first_step_from(date):
                return limits
        return self.constraints

    @cached_property
    def periods(self) -> dict[range, Polyhedron]:
        """The runs of steps that share their limits, in order."""
        runs = groupby(range(self.steps), self.constraints_at)
        return {range(own[0], own[-1] + 1): limits for limits, run in runs if (own := list(run))}

    @cached_property
    def _loadings_today(self) -> np.ndarray:
        start = self.start(1)
        loadings = self.market.coefficients(start.new_zeros(1), start).loadings
        return loadings.detach().numpy().reshape(loadings.shape[-2:])

    def _covariance_today(self) -> np.ndarray:
        return self._loadings_today @ self._loadings_today.T

    @property
    def step_length(self) -> float:
        """h, in years."""
        return self.horizon / self.steps

    def time(self, step: int) -> float:
        """The date of a step, in years."""
        return step * self.horizon / self.steps

    def start(self, paths: int, device: torch.device | str = "cpu") -> Tensor:
        """The starting predictors on each of ``paths`` paths."""
        start = torch.tensor(list(self.market.start), dtype=torch.float64, device=device)
        return start.repeat(paths, 1)

    def rows_on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Γ and g as tensors."""
        if device not in self._rows:
            self._rows[device] = (
                torch.tensor(self.constraints.matrix, device=device),
                torch.tensor(self.constraints.limits, device=device),
            )
        return self._rows[device]

    def document(self) -> dict[str, Any]:
        """The problem as primitives. A market written in Python is described, not stored."""
        document = check_investor(self.horizon, self.steps, self.risk_aversion, self.initial_wealth)
        stored = self.market.stored_section()
        document["market"] = stored or describe_market(self.market, self.horizon)
        document["constraints"] = self.constraints.document
        document |= self._life_sections(document)[0] | self._trading()[0]
        if self.estimation is not None:
            if stored is None:
                raise InputError("estimation needs a problem file's market, not one in Python.")
            document["estimation"] = check_estimation(self.estimation, stored)
        return document

    def warnings(self) -> list[str]:
        """What looks odd in a problem file's figures."""
        blank = blank_warnings(self.constraints.blank)
        if self.market.stored_section() is None:
            notes = self._life_sections(self.document())[1] + self._trading()[1]
            return blank + self.constraints.warnings() + notes
        checked = check_problem(self.document())
        return blank + checked.warnings + model_warnings(checked.document.get("estimation"))

    def sha256(self) -> str:
        text = json.dumps(without_estimation(self.document()), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _life_sections(self, document: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        given = {key: getattr(self, key) for key in ("costs", *LIFE_KEYS)}
        return check_life(given, document, self.constraints, self._covariance_today)

    def _trading(self) -> tuple[dict[str, Any], list[str]]:
        return check_trading(self.costs, self.holdings, self.market.assets, self.constraints)


def _market_of(section: dict[str, Any], step_length: float) -> Market:
    if "regimes" in section:
        return RegimeMarket(section, step_length)
    return ScenarioMarket(section, step_length) if "scenarios" in section else FactorMarket(section)


def load_problem(path: str | Path) -> Problem:
    """Read and check a problem file, or a bundled problem given by its name.

    >>> load_problem("two_asset").market.assets
    ('first', 'second')
    """
    content, notes = read_problem_file(problem_path(path))
    checked = check_problem(content)
    for note in notes + checked.warnings:
        warnings.warn(note, stacklevel=2)
    return Problem._from_checked(checked)
