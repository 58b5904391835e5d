"""Merton markets of growing size under the exact dual: how tight is the radius itself?"""

from dataclasses import replace
from functools import partial

from samegrid.model.problem import Problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.reference import solve
from samegrid_cli.studies.truth import comparison, policy_error
from samegrid_cli.studies.workbench import Row, Workbench


def run(bench: Workbench) -> bool:
    first = bench.plan.paper.seed
    jobs = [
        (n, first + market)
        for n in bench.sizes["assets"]
        for market in range(bench.sizes["markets"])
    ]
    rows = [
        bench.kept(f"{assets}-{seed}", partial(_cell, bench, assets, seed))
        for assets, seed in bench.each("markets", jobs)
    ]
    bench.table("highdim", rows)
    bench.radii_figure(rows, "assets")
    return True


def _cell(bench: Workbench, assets: int, seed: int) -> Row:
    config = replace(bench.plan.paper, seed=seed)
    problem = Problem.from_document(synthetic_problem(assets, 0, seed))
    frozen = bench.trained(f"{assets}-{seed}", problem, config)
    certificate = bench.certify(frozen, config)
    solution = solve(problem)
    error = policy_error(solution, frozen, bench.sizes["reference_paths"])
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
