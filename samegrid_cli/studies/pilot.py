"""A learned dual with a predictor, at twenty and fifty assets."""

from functools import partial

from samegrid.model.problem import Problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.reference import solve
from samegrid_cli.studies.truth import comparison, policy_error
from samegrid_cli.studies.workbench import Row, Workbench


def run(bench: Workbench) -> bool:
    jobs = [(assets, method) for assets in bench.sizes["assets"] for method in ("paper", "default")]
    rows = [
        bench.kept(f"{method}-{assets}", partial(_cell, bench, assets, method))
        for assets, method in bench.each("markets", jobs)
    ]
    bench.table("pilot", rows)
    bench.radii_figure(rows, "method")
    return True


def _cell(bench: Workbench, assets: int, method: str) -> Row:
    config = getattr(bench.plan, method)
    problem = Problem.from_document(synthetic_problem(assets, 1, config.seed))
    frozen = bench.trained(f"{method}-{assets}", problem, config)
    certificate = bench.certify(frozen, config)
    solution = solve(problem)
    error = policy_error(
        solution, frozen, bench.sizes["reference_paths"], config.verify.radius == "hybrid"
    )
    share = certificate.residual.fenchel / certificate.residual.mean
    return {
        "assets": assets,
        "method": method,
        **comparison(certificate, solution, error),
        "fenchel_share": share,
    }
