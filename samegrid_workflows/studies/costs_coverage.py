"""The coverage of certificates with costs."""

from functools import partial

from samegrid.engine.protocols import AnyPolicy
from samegrid.model.problem import Problem
from samegrid_workflows.studies.bracket_coverage import BracketCases
from samegrid_workflows.studies.context import bundled
from verify.baselines.fixed_mix import best_fixed_mix
from verify.baselines.policies import holding, myopic
from verify.rebalancing.policy import rebalanced

_RULES = {"always": "always", "band": "band=0.05", "never": "never"}
_TWO_ASSETS = {
    "horizon": 1.0,
    "steps": 12,
    "risk_aversion": 3.0,
    "market": {
        "rate": 0.02,
        "assets": ["stocks", "credit"],
        "premium": [0.06, 0.03],
        "volatility": [0.2, 0.1],
        "correlation": [[1.0, 0.4], [0.4, 1.0]],
    },
    "constraints": {"min_weight": 0.0, "max_total": 1.0},
    "costs": {"proportional": [0.002, 0.005], "liquidate": True},
    "holdings": [0.8, 0.1],
}
_MARKETS = {
    "one_asset": partial(bundled, "one_asset_costs"),
    "capped": partial(bundled, "capped_costs"),
    "us_stocks": partial(bundled, "us_stocks_costs"),
    "two_assets": partial(Problem.from_document, _TWO_ASSETS),
}


def _fixed_mix(rule: str, problem: Problem) -> AnyPolicy:
    return rebalanced(holding(problem, best_fixed_mix(problem)), rule, problem)


run = BracketCases(
    _MARKETS,
    {"myopic": myopic} | {name: partial(_fixed_mix, rule) for name, rule in _RULES.items()},
).run
