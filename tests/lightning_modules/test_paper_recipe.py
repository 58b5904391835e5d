import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from in_process import call
from markets import bundled, random_problem, scrambled

import verify
from lightning_modules import train
from samegrid.kinds.frictionless.paper import DistortionDual, FeasibleShape
from samegrid.reference import solve
from samegrid.restoration import restore
from samegrid.runs.frozen import load_run
from samegrid_workflows.setup.config import compose_config
from samegrid_workflows.studies.plan import StudyPlan
from samegrid_workflows.studies.truth import optimum_holds, policy_error, state_counts

SMALL = [
    *(
        f"recipe.{role}.{size}"
        for role in ("dual", "policy")
        for size in ("anchor_steps=120", "steps=5")
    ),
    "recipe.selection_paths=1024",
]
STUDIES = ["merton", "highdim", "one_asset", "two_asset", "pilot", "coverage"]


@pytest.mark.parametrize(
    "problem", [bundled("two_asset", steps=3, horizon=0.5), random_problem(2, 3, 1, steps=3)]
)
def test_the_papers_method_gives_true_certificates(tmp_path, problem):
    config = compose_config(
        ["recipe=paper", *SMALL, "verify.states=24", "verify.state_paths=16384"]
    )
    train(problem, tmp_path, config.recipe)
    hybrid = verify.certify(tmp_path, settings=config.verify)
    basic = verify.certify(
        tmp_path, settings=replace(config.verify, radius="basic", state_paths=1024)
    )
    solution, run = solve(problem), load_run(tmp_path)
    errors = [policy_error(solution, run, 4096, in_hybrid) for in_hybrid in (True, False)]
    assert optimum_holds(hybrid, solution) == (True, True)
    assert errors[0].loss < hybrid.residual.upper < 5e-3
    for certificate, error in zip((hybrid, basic), errors, strict=True):
        assert error.covariance_distance < certificate.radius.covariance
        assert 15 < certificate.radius.weight_effective_states <= 23
    if problem.market.saturation.all():
        assert hybrid.radius.covariance < 0.7 * basic.radius.covariance
    counts = state_counts(solution, hybrid.states)
    assert counts["found_binding"] > 0 == counts["false_faces"] == counts["false_intervals"]
    for state in hybrid.states:
        for row, face in state.faces.items():
            if face.multiplier_lower:
                assert (
                    face.multiplier_lower
                    <= solution.secant(state.step, [state.predictors], row, face.relaxation)[0]
                )
    assert any("Plain sampling" in warning for warning in hybrid.warnings)


@pytest.mark.parametrize(
    ("name", "changes", "geometry"),
    [
        ("merton", {}, FeasibleShape.ORTHANT),
        ("two_asset", {}, FeasibleShape.SIMPLEX),
        ("two_asset", {"constraints": {"min_weight": 0, "max_weight": 0.5}}, FeasibleShape.BOX),
    ],
)
def test_the_networks_restoration_is_the_general_one(name, changes, geometry):
    problem = bundled(name, **changes)
    dual = scrambled(DistortionDual(problem, 4, 1), 0)
    coefficients = problem.market.coefficients(
        torch.zeros(8, dtype=torch.float64), problem.start(8)
    )
    raw = np.random.default_rng(0).normal(0, 0.05, (8, len(problem.market.assets)))
    general = restore(raw, coefficients.covariance.numpy(), problem.constraints, closed_forms=False)
    assert dual.geometry is geometry
    np.testing.assert_allclose(
        dual.restore(torch.tensor(raw), coefficients), general.multipliers, atol=1e-8
    )


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_has_both_budgets(name):
    default, paper = StudyPlan.of(name, []), StudyPlan.of(name, ["budget=paper"])
    assert default.sizes.keys() == paper.sizes.keys()
    assert paper.paper.recipe.policy.paths == 8192 > default.paper.recipe.policy.paths


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_study_writes_tables_and_figures_and_resumes_by_seed(tmp_path):
    command = "study", "highdim", "study.assets=[5]", "recipe.policy.steps=10", "--out", tmp_path
    call(*command, "study.markets=1")
    kept = tmp_path / "results" / "5-0.json"
    kept.write_text(json.dumps(json.loads(kept.read_text()) | {"market": "kept"}))
    call(*command, "study.markets=2", "wandb.mode=off")
    rows = rows_of(tmp_path / "highdim.csv")
    assert [row["market"] for row in rows] == ["kept", "1"]
    assert all(float(row["radius"]) > float(row["error"]) for row in rows)
    assert (tmp_path / "radii.png").read_bytes().startswith(b"\x89PNG")
    assert list(tmp_path.glob("wandb/offline-run-*/files/media/table/highdim*"))
    assert "verify.paths" in call(*command, "verify.paths=999", status=2).stderr


def test_the_coverage_study_notices_bounds_that_do_not_hold(tmp_path, monkeypatch):
    from samegrid_workflows.studies import coverage
    from samegrid_workflows.studies.context import StudyContext
    from verify.core import loss
    from verify.tracking import Tracker

    plan = StudyPlan.of(
        "coverage",
        [
            "study.cases=[merton-near]",
            "study.replications=12",
            "study.long_run_paths=256",
            "wandb.mode=off",
        ],
    )

    def covers(folder):
        return coverage.run(
            StudyContext(plan, folder, Tracker(plan.paper.wandb, folder, "study", {}))
        )

    assert covers(tmp_path / "real")
    monkeypatch.setattr(loss, "upper_bound", lambda sample, *rest: sample.mean)
    assert not covers(tmp_path / "no margin")
