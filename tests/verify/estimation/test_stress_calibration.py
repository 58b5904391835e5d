"""The stress figure against the true loss, in markets that are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from markets import QUICK, bundled
from scipy import stats

import samegrid_workflows
import verify
from lightning_modules import train
from samegrid import InputError, Problem
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.real_world import real_steps
from samegrid.model.parameters import MarketParameters
from samegrid_workflows.studies.stress_calibration import CASES, KnownMarket, fitted_problem
from verify.baselines.policies import myopic
from verify.estimation import one_step
from verify.estimation.calibration import calibrate, myopic_losses
from verify.estimation.refits import refits

SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


def parameters(problem):
    return MarketParameters.of(problem.document()["market"])


def fitted(case, seed=0):
    return fitted_problem(case, np.random.default_rng(seed))[0]


def test_the_one_step_loss_is_the_simulators():
    made = bundled("us_stocks", horizon=4, steps=48)
    market = made.document()["market"]
    (entry,) = market["predictors"]
    changed = {"premium": [0.03], "predictors": [entry | {"slope": [-0.05], "mean_reversion": 0.5}]}
    actual = Problem.from_document(made.document() | {"market": market | changed})
    rules, total = (myopic(made), myopic(actual)), 0.0
    for state, *_ in real_steps(actual, Shocks(0, Bank.SELECTION, 0, 0, 2048)):
        held, best = (rule(state.time, state.time + 1, state.predictors) for rule in rules)
        risk = made.risk_aversion / 2 * market["volatility"][0] ** 2 * (best + held)
        total += 1e4 * float(((best - held) * (state.coefficients.premium - risk)).mean()) / 48
    start = np.array(made.market.start)
    found = one_step.MyopicRule(made).losses(parameters(made), parameters(actual), start)
    assert found == pytest.approx(total, rel=0.15)  # 16 states stand for the whole law


@pytest.mark.parametrize("batched", [40, 0])
def test_under_a_cap_the_loss_is_against_weights_of_at_least_the_same_risk(batched, monkeypatch):
    monkeypatch.setattr(one_step, "_MOST_BATCHED_ASSETS", batched)
    problem = KnownMarket(4, 10, {"max_volatility": 0.02}).problem()
    truths, record = MarketParameters.stacked([parameters(problem)] * 6), {"years": 2}
    record |= {"periods_per_year": 12, "shrunk": False}
    fits = refits(truths, record, np.random.default_rng(0))
    made = MarketParameters.stacked([fit.market for fit in fits])
    found = one_step.MyopicRule(problem).losses(made, truths, np.zeros((6, 0)))
    premium, covariance = truths.premium[0], truths.covariance[0]
    sharpe = np.sqrt(premium @ np.linalg.solve(covariance, premium))
    for loss, fit in zip(found, fits, strict=True):
        held = np.linalg.solve(fit.market.covariance, fit.market.premium)
        held *= 0.02 / np.sqrt(held @ fit.market.covariance @ held)
        risk = np.sqrt(held @ covariance @ held)
        best = max(risk, 0.02)
        truth = best * sharpe - 2 * best**2 - (held @ premium - 2 * risk**2)
        assert loss == pytest.approx(1e4 * truth, rel=1e-6)


@pytest.mark.parametrize("case", [CASES["five_assets"], CASES["predictor_shrunk"]])
def test_a_figure_that_holds_gets_no_warning(case):
    assert not calibrate(fitted(case)).understates


@pytest.mark.parametrize("case", [KnownMarket(12, 2), CASES["predictor"]])
def test_a_figure_that_fails_is_warned_of_and_raised_until_it_holds(case):
    problem, generator, count = fitted(case), np.random.default_rng(1), 200
    found = calibrate(problem)
    truths = MarketParameters.stacked([parameters(case.problem())] * count)
    record = {"years": case.years, "periods_per_year": 12, "shrunk": False}
    fits = refits(truths, record, generator)
    true, at_most = myopic_losses(problem, truths, fits, record, generator)
    most = stats.binom.ppf(0.99, count, 0.1)
    assert found.understates
    assert (true > found.factor * at_most).sum() <= most < (true > at_most).sum()


def test_a_slack_cap_leaves_the_covariance_free_and_the_shortfall_is_shown(tmp_path):
    problem = replace(fitted(KnownMarket(8, 2, {"max_volatility": 0.9})), horizon=1, steps=1)
    run = train(problem, tmp_path, QUICK)
    result = samegrid_workflows.stress(run, draws=1, folder=tmp_path)
    (draw,) = result.draws
    own, drawn = parameters(problem), MarketParameters.of(draw.market)
    assert not np.allclose(own.covariance, drawn.covariance, rtol=0.01)
    miss = np.linalg.solve(own.covariance, own.premium)
    miss -= np.linalg.solve(drawn.covariance, drawn.premium)
    truth = 1e4 * miss @ drawn.covariance @ miss / (2 * problem.risk_aversion)
    assert draw.loss_bp_per_year.lower <= truth <= draw.loss_bp_per_year.upper
    assert result.loss_bp_per_year.at_most > 1.2 * draw.loss_bp_per_year.upper

    certificate = verify.certify(tmp_path, settings=SMALL)
    certificate.save_report(tmp_path / "page.html")
    written = [(tmp_path / name).read_text("utf-8") for name in ("stress.json", "page.html")]
    for text in (result.summary(), str(certificate), *written):
        assert "understate" in text and "--shrink" in text

    def over_the_cap(time, wealth, predictors):
        return torch.full((len(time), 8), 0.91 / np.sqrt(own.covariance.sum()), dtype=time.dtype)

    with pytest.raises(InputError, match=r"volatility\.max"):
        samegrid_workflows.stress(run, over_the_cap, draws=1)


def test_the_study_notices_a_figure_that_fails_in_silence(tmp_path, monkeypatch):
    blind = calibrate(fitted(CASES["one_asset"]))
    monkeypatch.setattr("samegrid_workflows.studies.stress_calibration.calibrate", lambda _: blind)
    sizes = ["study.cases=[twenty_slack_cap]", "study.histories=12"]
    result = samegrid_workflows.study("stress", sizes, tmp_path)
    assert not result.holds and result.tables["stress"][0]["exceeded"] > 0.1
