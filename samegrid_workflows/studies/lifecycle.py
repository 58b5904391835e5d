"""Rules for the share in stocks, in the life of Cocco, Gomes and Maenhout (2005).

As in their Table 6, each rule fixes the weight by age and spends as well as it then can. The
dynamic program finds that spending, and the trained dual, which never sees it, brackets the loss.
"""

import numpy as np
import torch

from samegrid.jobs import ranks
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.cash_flows.solution import solve_life
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from verify.core.loss import bound_losses
from verify.core.passes import calibration_pass
from verify.kinds.registry import audit_of
from verify.policies.guard import GuardedPolicy

PUBLISHED = {"hundred_less_age": 0.637, "no_stocks": 2.108}  # percent of consumption
_PROGRAM_ERROR = 0.005  # in points of loss


def shares_by_age(problem: Problem) -> dict[str, Array]:
    ages, market = problem.timeline.dates[:-1], problem.market.factor_form()
    assert market is not None
    merton = market.premium[0] / (problem.risk_aversion * market.loadings[0, 0] ** 2)
    return {
        "hundred_less_age": (1 - ages / 100).clip(0, 1),
        "no_stocks": 0 * ages,
        "as_if_no_income": np.full_like(ages, min(1.0, merton)),
        "halved_from_40_to_60": np.interp(ages, (40, 60), (1.0, 0.5)),
    }


def run(study: StudyContext) -> bool:
    problem = bundled("cgm")
    shares = shares_by_age(problem)
    rows = study.kept("rules", lambda: _rows(study, problem, shares))
    study.table("lifecycle", rows)
    with study.figure("shares", xlabel="age", ylabel="share in stocks") as axes:
        for rule, share in shares.items():
            axes.plot(problem.timeline.dates[:-1], share, label=rule.replace("_", " "))
    return all(found["covered"] for found in rows)


def _rows(study: StudyContext, problem: Problem, shares: dict[str, Array]) -> list[Row]:
    config, nodes = study.plan.default_for(problem.document()), study.sizes["nodes"]
    settings, device = config.seeded_verify, ranks.own_device(config.trainer.accelerator)
    audit = audit_of(study.trained("cgm", problem, config).dual.to(device), settings, device)
    best = solve_life(problem, nodes).certainty_equivalent
    solutions = [solve_life(_held_to(problem, share), nodes) for share in shares.values()]
    policies = [GuardedPolicy(solution.policy, problem) for solution in solutions]
    paths, alpha = [settings.paths] * len(shares), (1 - settings.confidence) / len(shares)
    with torch.no_grad():
        losses = bound_losses(audit, calibration_pass(audit), policies, paths, alpha)
    rows = []
    for rule, solution, loss in zip(shares, solutions, losses, strict=True):
        exact, bracket = 100 * (1 - solution.certainty_equivalent / best), loss.percent(problem)
        lower, upper = bracket.lower or 0.0, bracket.upper or 100.0
        rows.append(
            {
                "rule": rule,
                "loss_percent_lower": bracket.lower,
                "loss_percent_upper": bracket.upper,
                "dynamic_program": exact,
                "published": PUBLISHED.get(rule),
                "covered": lower - _PROGRAM_ERROR <= exact <= upper + _PROGRAM_ERROR,
            }
        )
    return rows


def _held_to(problem: Problem, shares: Array) -> Problem:
    first, *later = ({"min_weight": share, "max_weight": share} for share in shares.tolist())
    changes = dict(zip(problem.timeline.dates[1:-1].tolist(), later, strict=True))
    limits = first | {"max_total": 1.0, "changes": changes}
    return Problem.from_document(problem.document() | {"constraints": limits})
