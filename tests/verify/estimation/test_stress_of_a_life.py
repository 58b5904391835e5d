"""A lifetime's stress test against the dynamic program in each drawn market."""

import json
from pathlib import Path

import numpy as np
import pytest
from lives import THREE_ASSETS, WORKER, capped_run, short_life

import samegrid_workflows
import verify
from lightning_modules import train
from samegrid import InputError, Problem
from samegrid.reference.cash_flows.solution import solve_life
from verify.estimation.draws import with_possible_wage
from verify.estimation.result import StressResult
from verify.estimation.summary import summary

SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


def optimum_in(draw, run):
    return solve_life(Problem.from_document(run.problem.document() | {"market": draw.market}), 150)


def test_the_loss_is_in_percent_and_no_calibration_is_claimed(tmp_path):
    run = capped_run().save(tmp_path / "run")
    result = samegrid_workflows.stress(run, None, 1, run.folder, years=3, settings={"paths": 512})
    (draw,) = result.draws
    optimum = optimum_in(draw, run)
    truth = optimum.evaluate(run.policy.forward).loss_percent
    assert 0 < draw.loss_percent.lower <= truth <= draw.loss_percent.upper < 1.5 * truth + 0.05
    assert draw.optimal_spending == pytest.approx(optimum.start_spending, rel=2e-3)
    assert result.loss_percent.median == draw.loss_percent
    assert json.loads(result.to_json())["calibration"]["unmeasured"] == "cash flows"
    for text in (result.summary(), str(verify.certify(run, settings=SMALL))):
        words = " ".join(text.split())
        assert "calibration was not measured" in words and "bp" not in words


def test_a_wages_correlations_shrink_only_where_a_drawn_market_rules_them_out():
    wage = WORKER["wage"] | {"correlation": {"stocks": 0.6, "credit": -0.2}}
    document = short_life(market=THREE_ASSETS, **WORKER | {"wage": wage}).document()
    assert with_possible_wage(document) == document
    closer = [[1, 0.9, 0], [0.9, 1, 0.3], [0, 0.3, 1]]
    document["market"] = document["market"] | {"correlation": closer, "predictors": []}
    del document["market"]["predictor_correlation"]
    with pytest.raises(InputError, match="wage"):
        Problem.from_document(document)
    life = Problem.from_document(with_possible_wage(document)).life
    assert np.linalg.norm(life.wage_loadings) == pytest.approx(1)


def test_a_rule_that_can_leave_nothing_is_refused_as_a_total_loss():
    run = train(short_life(cash_flows=None), None, {"dual": {"steps": 0}, "selection_paths": 16})
    with pytest.raises(InputError, match="100%"):
        samegrid_workflows.stress(run, [0.2], 1, years=30, spending="fixed=40%")


def test_a_stored_result_of_format_2_opens_whole():
    path = Path(__file__).with_name("life_stress.json")
    result = StressResult.read(path)
    assert "8.26 to 9.34% of lifetime spending" in summary(result, "run")
    assert json.loads(result.to_json()).items() >= json.loads(path.read_text("utf-8")).items()
