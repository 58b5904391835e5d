"""How often the true loss exceeds the stress test's "at most X", in markets that are known.

Each history is simulated and fitted, and the myopic rule is stressed as ``samegrid stress`` would,
with one-step losses in place of certified brackets.
"""

import zlib
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, median
from typing import Any

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.jobs import ranks
from samegrid.model.parameters import MarketParameters
from samegrid.model.problem import Problem
from samegrid_workflows.studies.context import Row, StudyContext
from verify.estimation.calibration import calibrate, myopic_losses
from verify.estimation.refits import refits

_MOST_EXCEEDED, _LEAST_WARNED = 0.1, 0.9
_LONG_ONLY = {"min_weight": 0, "max_total": 1}
_SLACK_CAP = {"max_volatility": 2.0}


@dataclass(frozen=True)
class KnownMarket:
    """Volatilities of 20%, correlations of 0.5 and premia from 3% to 7%; monthly data."""

    assets: int
    years: int
    limits: dict[str, Any] = field(default_factory=dict)
    useless_predictor: bool = False
    shrunk: bool = False

    def problem(self) -> Problem:
        count = self.assets
        predictor = {"name": "noise", "mean": 0, "start": 0, "mean_reversion": 0.1}
        predictor |= {"volatility": 0.15, "correlation": [-0.95], "slope": [0]}
        market = {
            "rate": 0.02,
            "assets": [f"asset_{index}" for index in range(count)],
            "premium": np.linspace(0.03, 0.07, count).tolist() if count > 1 else [0.05],
            "volatility": [0.2] * count,
            "correlation": (0.5 + 0.5 * np.eye(count)).tolist(),
            "predictors": [predictor] * self.useless_predictor,
        }
        investor = {"horizon": 3, "steps": 36, "risk_aversion": 4}
        return Problem.from_document(investor | {"market": market, "constraints": self.limits})


CASES = {
    "one_asset": KnownMarket(1, 10),
    "five_assets": KnownMarket(5, 10),
    "twenty_long_only": KnownMarket(20, 10, _LONG_ONLY),
    "twenty_shrunk": KnownMarket(20, 3, shrunk=True),
    "predictor_shrunk": KnownMarket(1, 10, useless_predictor=True, shrunk=True),
    "twenty": KnownMarket(20, 10),
    "twenty_3_years": KnownMarket(20, 3),
    "predictor": KnownMarket(1, 10, useless_predictor=True),
    "predictor_30_years": KnownMarket(1, 30, useless_predictor=True),
    "predictor_long_only": KnownMarket(1, 10, _LONG_ONLY, useless_predictor=True),
    "ten_slack_cap": KnownMarket(10, 10, _SLACK_CAP),
    "twenty_slack_cap": KnownMarket(20, 5, _SLACK_CAP),
}


def run(study: StudyContext) -> bool:
    for name in study.sizes["cases"]:
        if name not in CASES:
            raise InputError(f"study.cases has no case {name!r}. {suggestion(name, CASES)}")
    rows, count = [], study.sizes["histories"]
    for name in study.each("cases", study.sizes["cases"]):
        history = partial(_history, name, study.plan.default.seed)
        found = study.kept(f"{name}-{count}", partial(ranks.shared_map, history, range(count)))
        rows.append(_summary(name, found))
    study.table("stress", rows)
    return all(row["holds"] for row in rows)


def fitted_problem(
    case: KnownMarket, generator: np.random.Generator
) -> tuple[Problem, float, float]:
    """From one history; also the myopic rule's true loss, and the figure that its draws give."""
    document = case.problem().document()
    truth = MarketParameters.of(document["market"])[None]
    record: dict[str, Any] = {"years": case.years, "periods_per_year": 12, "shrunk": case.shrunk}
    (fit,) = refits(truth, record, generator)
    market = fit.market.written_into(document["market"])
    if case.useless_predictor:
        market["predictors"][0]["start"] = fit.today.item()
        record |= {
            "predictors": ["noise"],
            "predictor_means": fit.sample.means[:1].tolist(),
            "predictor_covariance": fit.sample.covariance[:1, :1].tolist(),
        }
    problem = Problem.from_document(document | {"market": market, "estimation": record})
    true, at_most = myopic_losses(problem, truth, [fit], record, generator)
    return problem, true.item(), at_most.item()


def _history(name: str, seed: int, index: int) -> Row:
    generator = np.random.default_rng([seed, zlib.crc32(name.encode()), index])
    problem, true, at_most = fitted_problem(CASES[name], generator)
    return {"true_loss": true, "of_draws": at_most, **vars(calibrate(problem))}


def _summary(name: str, found: list[Row]) -> Row:
    exceeded = fmean(row["true_loss"] > row["of_draws"] * row["factor"] for row in found)
    warned = fmean(row["understates"] for row in found)
    return {
        "case": name,
        "histories": len(found),
        "exceeded_unraised": fmean(row["true_loss"] > row["of_draws"] for row in found),
        "median_factor": median(row["factor"] for row in found),
        "exceeded": exceeded,
        "warned": warned,
        "holds": exceeded <= _MOST_EXCEEDED or warned >= _LEAST_WARNED,
    }
