"""A limit left empty is among the certificate's warnings, and changes nothing else."""

import pytest
from commands import certificate_in
from in_process import call

import verify
from lightning_modules import train
from samegrid import load_problem

PROBLEM = """
horizon: 1
steps: 1
risk_aversion: 3
market: {{rate: 0.02, assets: [stock], premium: [0.05], volatility: [0.2]}}
constraints:
  max_total: {0}
  linear:
    beta:
      weights: [1.2]
      min: 0
      max: {0}
"""
WARNINGS = [
    "constraints.max_total has no value, so it limits nothing.",
    "constraints.linear.beta.max has no value, so it limits nothing.",
]
SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


@pytest.fixture
def blank(tmp_path):
    (tmp_path / "blank.yaml").write_text(PROBLEM.format(""))
    return tmp_path / "blank.yaml"


def test_in_python_it_is_the_problem_with_null_but_for_the_warning(blank, tmp_path):
    (tmp_path / "meant.yaml").write_text(PROBLEM.format("null"))
    meant = load_problem(tmp_path / "meant.yaml")
    with pytest.warns(UserWarning, match="has no value"):
        problem = load_problem(blank)
    assert (problem.document(), problem.sha256()) == (meant.document(), meant.sha256())
    assert meant.warnings() == []
    assert verify.certify(train(problem), settings=SMALL).warnings == WARNINGS


def test_run_prints_it_once_and_writes_it(blank, tmp_path):
    settings = [f"verify.{key}={value}" for key, value in SMALL.items()]
    done = call("run", blank, "--out", tmp_path / "run", "wandb.mode=off", *settings)
    assert certificate_in(tmp_path / "run")["warnings"] == WARNINGS
    assert done.stderr.count("max_total has no value") == 1
