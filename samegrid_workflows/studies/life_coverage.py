"""Hundreds of small certificates with cash flows, against the dynamic program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.reference import solve
from samegrid.reference.cash_flows.solution import LifeSolution
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.replications import replicate
from samegrid_workflows.studies.truth import holds

# The reference's own errors: relative ones in value and in spending, and in a weight.
_VALUE_ERROR, _SPENDING_ERROR, _WEIGHT_ERROR = 1e-6, 1e-4, 1e-4
_NO_LEVERAGE = {"min_weight": 0.0, "max_total": 1.0}
_COMMON = {
    "steps": 5,
    "market": {"rate": 0.01, "assets": ["stocks"], "premium": [0.045], "volatility": [0.17]},
    "constraints": _NO_LEVERAGE,
}
_LIVES: dict[str, dict[str, Any]] = {
    # A late pension, heirs, and a cap that binds today.
    "retiree": {
        "horizon": 25.0,
        "risk_aversion": 4.0,
        "initial_wealth": 500_000,
        "age": 65,
        "constraints": _NO_LEVERAGE | {"max_weight": 0.4},
        "cash_flows": {"pension": {"amount": 25_000, "from": 70}},
        "spending": {"discount": 0.98, "bequest": {"years": 5, "cushion": 100_000}},
        "mortality": "us_2017_female",
    },
    # No wealth, risky pay and high risk aversion, so that rare paths carry the utility.
    "worker": {
        "horizon": 5.0,
        "risk_aversion": 10.0,
        "initial_wealth": 0,
        "cash_flows": {"pay": {"amount": {0: 20_000, 4: 30_000}, "follows_wage": True}},
        "wage": {"volatility": 0.1, "noise": 0.25, "correlation": {"stocks": 0.2}},
        "spending": {"discount": 0.96},
    },
    # Log utility of final wealth, under a cap that comes later.
    "saver": {
        "horizon": 20.0,
        "risk_aversion": 1.0,
        "initial_wealth": 20_000,
        "market": {"rate": 0.01, "assets": ["stocks"], "premium": [0.02], "volatility": [0.25]},
        "constraints": _NO_LEVERAGE | {"changes": {12: {"max_weight": 0.3}}},
        "cash_flows": {"saved": {"amount": 2_000, "follows_wage": True}},
        "wage": {"volatility": 0.07},
    },
}
# An untrained run has a poor dual too. A poor policy is that run's, under the trained dual.
_CASES = [f"{life}-{kind}" for life in _LIVES for kind in ("trained", "untrained", "poor", "rule")]


@dataclass(frozen=True)
class LifeCase:
    run: FrozenRun
    rule: Callable[..., Any] | None
    solution: LifeSolution
    true_loss: float  # in percent


def run(study: StudyContext) -> bool:
    return replicate(study, _CASES, partial(_case, study), partial(_judge, study), "percent")


def _case(study: StudyContext, name: str) -> LifeCase:
    life, _, kind = name.partition("-")
    problem = Problem.from_document(_COMMON | _LIVES[life])

    def trained(key: str, steps: int) -> FrozenRun:
        config = study.plan.default_for(problem.document(), f"recipe.dual.steps={steps}")
        return study.trained(key, problem, config)

    untrained = partial(trained, f"{life}-untrained", 0)
    frozen = untrained() if kind == "untrained" else trained(life, study.sizes["training_steps"])
    if kind == "poor":
        frozen = replace(frozen, policy=untrained().policy)
    rule = _simple_rule(problem) if kind == "rule" else None
    solution = solve(problem)
    assert isinstance(solution, LifeSolution)
    return LifeCase(
        frozen, rule, solution, solution.evaluate(rule or frozen.policy.cpu()).loss_percent
    )


def _simple_rule(problem: Problem) -> Callable[..., Any]:
    """30% in stocks. It spends most of the income and a part of the wealth."""

    def rule(wealth: Tensor, income: Tensor) -> Any:
        weights = torch.full_like(wealth, 0.3)[:, None]
        spending = 0.8 * income + 0.3 * wealth / problem.step_length
        return weights if problem.spending is None else (spending, weights)

    return rule


def _judge(study: StudyContext, case: LifeCase, seed: int) -> Row:
    sizes = {key: study.sizes[key] for key in ("paths", "calibration_paths", "state_paths")}
    sizes |= {"states": 1, "baseline_paths": 0, "seed": seed}
    certificate = study.certify(case.run, study.plan.default, case.rule, **sizes)
    loss, optimum = certificate.loss_percent, certificate.optimal_certainty_equivalent
    assert loss is not None
    solution, today = case.solution, certificate.states[0]
    best, weight = solution.certainty_equivalent, solution.start_weight
    held = {
        "loss_lower": holds(loss.lower, case.true_loss, "lower", 100 * _VALUE_ERROR),
        "loss_upper": holds(loss.upper, case.true_loss, "upper", 100 * _VALUE_ERROR),
        "optimum_lower": holds(optimum.lower, best, "lower", best * _VALUE_ERROR),
        "optimum_upper": holds(optimum.upper, best, "upper", best * _VALUE_ERROR),
        "spending": _contains(
            certificate.optimal_spending or [0.0, 0.0],
            solution.start_spending,
            solution.start_spending * _SPENDING_ERROR,
        ),
        "weight": _contains(today.optimal_weights["stocks"], weight, _WEIGHT_ERROR),
    }
    limits = case.run.problem.constraints_at(0)
    slacks = limits.limits - limits.linear[:, 0] * weight
    held["faces"] = all(
        face.verdict != ("binding" if slack > _WEIGHT_ERROR else "slack")
        for face, slack in zip(today.faces.values(), slacks, strict=True)
    )
    if today.withheld:
        held["faces"] = None
    return {"held": held, "true_loss": case.true_loss, "lower": loss.lower, "upper": loss.upper}


def _contains(ends: list[float | None], truth: float, error: float) -> bool | None:
    low, high = ends
    return None if low is None or high is None else bool(low - error <= truth <= high + error)
