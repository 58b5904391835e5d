"""A learned dual with a predictor, at twenty and fifty assets."""

from functools import partial

from samegrid.model.problem import Problem
from samegrid.model.synthetic import synthetic_problem
from samegrid.reference import solve
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.truth import comparison, policy_error


def run(study: StudyContext) -> bool:
    jobs = [(assets, method) for assets in study.sizes["assets"] for method in ("paper", "default")]
    rows = [
        study.kept(f"{method}-{assets}", partial(_cell, study, assets, method))
        for assets, method in study.each("markets", jobs)
    ]
    study.table("pilot", rows)
    study.radii_figure(rows, "method")
    return True


def _cell(study: StudyContext, assets: int, method: str) -> Row:
    config = getattr(study.plan, method)
    problem = Problem.from_document(synthetic_problem(assets, 1, config.seed))
    frozen = study.trained(f"{method}-{assets}", problem, config)
    certificate = study.certify(frozen, config)
    solution = solve(problem)
    error = policy_error(
        solution, frozen, study.sizes["reference_paths"], config.verify.radius == "hybrid"
    )
    share = certificate.residual.fenchel / certificate.residual.mean
    return {
        "assets": assets,
        "method": method,
        **comparison(certificate, solution, error),
        "fenchel_share": share,
    }
