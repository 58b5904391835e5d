"""The studies with costs, at their smallest."""

import csv
import shutil

from samegrid_cli.main import main

SMALL = ["recipe.dual.steps=0", "recipe.selection_paths=16", "wandb.mode=off"]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_gaps_are_averaged_and_finished_cases_are_kept(tmp_path):
    sizes = ["months=2", "long_months=3", "risk_aversions=[3]", "costs=[0.001,0.002]"]
    words = ["study", "costs", "--out", str(tmp_path), *SMALL, *(f"study.{s}" for s in sizes)]
    words += ["verify.paths=1024", "verify.calibration_paths=64"]
    assert main(words) == 0
    rows, summary = table(tmp_path / "costs.csv"), table(tmp_path / "costs_summary.csv")
    assert float(summary[0]["mean_gap_bp"]) == sum(float(row["gap_bp"]) for row in rows[:2]) / 2
    assert float(rows[0]["optimum_bp_lower"]) > float(rows[1]["optimum_bp_upper"])
    shutil.rmtree(tmp_path / "runs")
    assert main(words) == 0
    assert table(tmp_path / "costs.csv") == rows
    assert not (tmp_path / "runs").exists()


def test_coverage_counts_a_false_certificate(tmp_path, monkeypatch):
    from samegrid.reference import CostSolution, PolicyValue

    # Told that a poor rule loses nothing, the study must find its lower bounds false.
    monkeypatch.setattr(CostSolution, "evaluate", lambda *_: PolicyValue(1.0, 0.0, 0.0))
    words = ["study", "costs_coverage", "--out", str(tmp_path), *SMALL]
    assert main([*words, "study.replications=2", "study.cases=[one_asset-myopic]"]) == 3
    row = table(tmp_path / "costs_coverage.csv")[0]
    assert (row["false_loss_lower"], row["false_optimum_lower"], row["held"]) == ("2", "0", "0")
