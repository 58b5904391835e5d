"""Merton markets of growing size under the exact dual: how tight is the radius itself?"""

from dataclasses import replace
from functools import partial

from samegrid.model.problem import Problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.reference import solve
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.truth import comparison, policy_error


def run(study: StudyContext) -> bool:
    first = study.plan.paper.seed
    jobs = [
        (n, first + market)
        for n in study.sizes["assets"]
        for market in range(study.sizes["markets"])
    ]
    rows = [
        study.kept(f"{assets}-{seed}", partial(_cell, study, assets, seed))
        for assets, seed in study.each("markets", jobs)
    ]
    study.table("highdim", rows)
    study.radii_figure(rows, "assets")
    return True


def _cell(study: StudyContext, assets: int, seed: int) -> Row:
    config = replace(study.plan.paper, seed=seed)
    problem = Problem.from_document(synthetic_problem(assets, 0, seed))
    frozen = study.trained(f"{assets}-{seed}", problem, config)
    certificate = study.certify(frozen, config)
    solution = solve(problem)
    error = policy_error(solution, frozen, study.sizes["reference_paths"])
    active = dict(zip(problem.constraints.names, solution.active(0, [[]])[0].tolist(), strict=True))
    return {
        "assets": assets,
        "market": seed,
        **comparison(certificate, solution, error),
        "ledger_share": 1 - certificate.residual.fenchel / certificate.residual.mean,
        "rows_binding": sum(active.values()),
        "rows_certified": len(certificate.exclusions),
        "rows_false": sum(not active[row] for row in certificate.exclusions),
    }
