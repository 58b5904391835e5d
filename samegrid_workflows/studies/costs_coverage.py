"""Hundreds of small certificates with costs, against the dynamic program."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from scipy.stats import binomtest
from torch import Tensor

from samegrid.errors import InputError, suggestion
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.reference import CostSolution, PolicyValue, solve
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from samegrid_workflows.studies.truth import holds
from verify.baselines.fixed_mix import best_fixed_mix
from verify.baselines.policies import holding, myopic
from verify.certificate import CertificateRecord
from verify.rebalancing.policy import rebalanced

_RULES = {"always": "always", "band": "band=0.05", "never": "never"}
_KINDS = ("trained", "untrained", "myopic", *_RULES)
_BATCH, _SIGNIFICANCE = 10, 0.05
_REFERENCE_ERROR = 2e-3  # bp a year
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
_CASES = [f"{market}-{kind}" for market in _MARKETS for kind in _KINDS]


@dataclass(frozen=True)
class CostsCase:
    run: FrozenRun
    policy: Callable[..., Tensor] | None
    solution: CostSolution
    value: PolicyValue


def run(study: StudyContext) -> bool:
    for name in study.sizes["cases"]:
        if name not in _CASES:
            raise InputError(
                f"study.cases has the unknown case {name!r}. {suggestion(name, _CASES)}"
            )
    outcomes = {name: _outcomes(study, name) for name in study.sizes["cases"]}
    outcomes["every case"] = [outcome for part in outcomes.values() for outcome in part]
    nominal = study.plan.default.verify.confidence
    rows = [_row(name, part, nominal) for name, part in outcomes.items()]
    study.table("costs_coverage", rows)
    return all(row["p_value"] >= _SIGNIFICANCE / len(rows) for row in rows)


def _outcomes(study: StudyContext, name: str) -> list[Row]:
    case, config = cache(partial(_case, study, name)), study.plan.default
    first, count = config.seed + 1, study.sizes["replications"]
    sizes = {key: study.sizes[key] for key in ("paths", "calibration_paths")}
    sizes |= {"states": 0, "baseline_paths": 0}

    def batch(seeds: range) -> list[Row]:
        # Cases would share their luck if they shared their seeds.
        offset = 2**25 * _CASES.index(name)
        audit = partial(study.certify, case().run, config, case().policy, **sizes)
        return [_judge(audit(seed=offset + seed), case()) for seed in seeds]

    batches = [range(first + i, first + min(i + _BATCH, count)) for i in range(0, count, _BATCH)]
    keys = {f"{name}-{seeds[0]}-{seeds[-1]}": seeds for seeds in batches}
    if not all(study.is_kept(key) for key in keys):
        case()  # all ranks train together, and then each takes its own seeds
    parts = ranks.shared_map(
        lambda key: study.kept(key, partial(batch, keys[key])), list(keys), name
    )
    return [outcome for part in parts for outcome in part]


def _case(study: StudyContext, name: str) -> CostsCase:
    market, _, kind = name.partition("-")
    problem = _MARKETS[market]()
    config = study.plan.default_for(
        problem.document(), *["recipe.dual.steps=0"] * (kind == "untrained")
    )
    frozen = study.trained(name if kind == "untrained" else market, problem, config)
    policy: Callable[..., Tensor] | None = myopic(problem) if kind == "myopic" else None
    if kind in _RULES:
        policy = rebalanced(holding(problem, best_fixed_mix(problem)), _RULES[kind], problem)
    solution = solve(problem)
    return CostsCase(frozen, policy, solution, solution.evaluate(policy or frozen.policy.cpu()))


def _judge(certificate: CertificateRecord, case: CostsCase) -> Row:
    loss, optimum = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
    true_loss, true_optimum = case.value.loss_bp_per_year, case.solution.certainty_equivalent
    error = true_optimum * math.expm1(1e-4 * _REFERENCE_ERROR * case.run.problem.horizon)
    held = {
        "loss_lower": holds(loss.lower, true_loss, "lower", _REFERENCE_ERROR),
        "loss_upper": holds(loss.upper, true_loss, "upper", _REFERENCE_ERROR),
        "optimum_lower": holds(optimum.lower, true_optimum, "lower", error),
        "optimum_upper": holds(optimum.upper, true_optimum, "upper", error),
    }
    return {"held": held, "true_loss": true_loss, "lower": loss.lower, "upper": loss.upper}


def _row(name: str, outcomes: list[Row], nominal: float) -> Row:
    """A certificate that withholds everything cannot be false, so it is not counted as holding."""
    verdicts = [outcome["held"] for outcome in outcomes]
    stated = [held for held in verdicts if any(value is not None for value in held.values())]
    true = sum(False not in held.values() for held in stated)
    test = binomtest(true, len(stated), nominal, alternative="less") if stated else None
    row = {
        "case": name,
        "certificates": len(outcomes),
        "whole": sum(None not in held.values() for held in verdicts),
        "stated": len(stated),
        "held": true,
        **{f"false_{key}": sum(held[key] is False for held in verdicts) for key in verdicts[0]},
        "p_value": float(test.pvalue) if test else 1.0,
    }
    if len({outcome["true_loss"] for outcome in outcomes}) > 1:
        return row
    for side in ("lower", "upper"):
        bounds = sorted(outcome[side] for outcome in outcomes if outcome[side] is not None)
        row[f"median_{side}_bp"] = bounds[len(bounds) // 2] if bounds else None
    return row | {"true_loss_bp": outcomes[0]["true_loss"]}
