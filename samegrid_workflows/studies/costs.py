"""Brown and Smith's three assets: the gap between a policy and a bound on the optimum."""

import itertools
import math
from dataclasses import replace
from functools import partial
from statistics import fmean

from samegrid.model.costs import Costs
from samegrid_workflows.studies.context import Row, StudyContext, bundled

Case = tuple[int, float, float]  # months, risk aversion, cost


def run(study: StudyContext) -> bool:
    sizes = study.sizes
    cases: list[Case] = [
        *itertools.product([sizes["months"]], sizes["risk_aversions"], sizes["costs"]),
        (sizes["long_months"], sizes["long_risk_aversion"], sizes["long_cost"]),
    ]
    rows = [
        study.kept(_key(case), partial(_row, study, case)) for case in study.each("cases", cases)
    ]
    study.table("costs", rows)
    study.table("costs_summary", [_summary(rows[:-1]), _summary(rows[-1:])])
    with study.figure("gaps", xlabel="cost, %", ylabel="certified loss, bp a year") as axes:
        for (months, aversion), group in itertools.groupby(
            rows, lambda row: (row["months"], row["risk_aversion"])
        ):
            points = [(100 * row["cost"], row["gap_bp"]) for row in group]
            label = f"{months} months, risk aversion {aversion:g}"
            axes.plot(*zip(*points, strict=True), "o-", label=label)
    return True


def _key(case: Case) -> str:
    return "months{}-aversion{:g}-cost{:g}".format(*case)


def _row(study: StudyContext, case: Case) -> Row:
    months, risk_aversion, cost = case
    problem = bundled("brown_smith_costs")
    problem = replace(
        problem,
        horizon=months / 12,
        steps=months,
        risk_aversion=risk_aversion,
        costs=Costs((cost,) * len(problem.market.assets)),
    )
    config = study.plan.default_for(problem.document())
    frozen = study.trained(_key(case), problem, config)
    certificate = study.certify(frozen, config, states=0, baseline_paths=0)
    optimum = certificate.optimal_certainty_equivalent

    def rate(equivalent: float | None) -> float | None:
        return equivalent and 1e4 * math.log(equivalent) / problem.horizon

    return {
        "months": months,
        "risk_aversion": risk_aversion,
        "cost": cost,
        "gap_bp": certificate.loss_bp_per_year.upper,
        "optimum_bp_lower": rate(optimum.lower),
        "optimum_bp_upper": rate(optimum.upper),
        "turnover_per_year": certificate.turnover_per_year,
        "costs_bp_per_year": certificate.costs_bp_per_year,
    }


def _summary(rows: list[Row]) -> Row:
    """A withheld gap withholds the mean too."""
    gaps = [row["gap_bp"] for row in rows]
    return {
        "months": rows[0]["months"],
        "cases": len(rows),
        "mean_gap_bp": None if None in gaps else fmean(gaps),
        "worst_gap_bp": None if None in gaps else max(gaps),
    }
