"""The coverage study with cash flows, at its smallest."""

import samegrid_workflows as jobs
from samegrid.reference.cash_flows.solution import LifeSolution, LifeValue


def test_the_study_counts_a_false_certificate(tmp_path, monkeypatch):
    # Told that an untrained policy loses half, the study must find its upper bounds false.
    monkeypatch.setattr(LifeSolution, "evaluate", lambda *_: LifeValue(1.0, 50.0))
    sizes = ["study.replications=2", "study.cases=[retiree-untrained]", "recipe.selection_paths=16"]
    result = jobs.study("life_coverage", sizes, tmp_path)
    row = result.tables["life_coverage"][0]
    false = {key: count for key, count in row.items() if key.startswith("false_") and count}
    assert not result.holds and false == {"false_loss_upper": 2}
