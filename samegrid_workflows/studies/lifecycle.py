"""Rules for the share in stocks, in the life of Cocco, Gomes and Maenhout (2005).

As in their Table 6, each rule fixes the weight by age and spends as well as it then can. The
dynamic program finds that spending, and the certificate audits the result like any user's policy.
"""

from functools import cache, partial

import numpy as np

from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.reference.cash_flows.solution import solve_life
from samegrid_workflows.studies.context import Row, StudyContext, bundled
from verify.policies.forms import as_policy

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
    problem, nodes = bundled("cgm"), study.sizes["nodes"]
    config = study.plan.default_for(problem.document())
    trained = cache(lambda: study.trained("cgm", problem, config))
    optimum = cache(lambda: solve_life(problem, nodes))
    shares = shares_by_age(problem)

    def row(rule: str) -> Row:
        solution = solve_life(_held_to(problem, shares[rule]), nodes)
        policy = as_policy(solution.policy, problem)
        loss = study.certify(trained(), config, policy, states=0, baseline_paths=0).loss_percent
        assert loss is not None
        exact = 100 * (1 - solution.certainty_equivalent / optimum().certainty_equivalent)
        return {
            "rule": rule,
            "loss_percent_lower": loss.lower,
            "loss_percent_upper": loss.upper,
            "dynamic_program": exact,
            "published": PUBLISHED.get(rule),
            "covered": (loss.lower or 0.0) - _PROGRAM_ERROR <= exact
            and (loss.upper is None or exact <= loss.upper + _PROGRAM_ERROR),
        }

    rows = [study.kept(rule, partial(row, rule)) for rule in study.each("rules", list(shares))]
    study.table("lifecycle", rows)
    with study.figure("shares", xlabel="age", ylabel="share in stocks") as axes:
        for rule, share in shares.items():
            axes.plot(problem.timeline.dates[:-1], share, label=rule.replace("_", " "))
    return all(found["covered"] for found in rows)


def _held_to(problem: Problem, shares: Array) -> Problem:
    first, *later = ({"min_weight": share, "max_weight": share} for share in shares.tolist())
    changes = dict(zip(problem.timeline.dates[1:-1].tolist(), later, strict=True))
    limits = first | {"max_total": 1.0, "changes": changes}
    return Problem.from_document(problem.document() | {"constraints": limits})
