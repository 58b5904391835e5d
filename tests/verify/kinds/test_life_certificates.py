"""Certificates with cash flows, beside the dynamic program."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from lives import NO_LEVERAGE, ONE_ASSET, RECIPE, THREE_ASSETS, WORKER, capped_run, short_life
from markets import MovingVolatility

import verify
from lightning_modules import train
from samegrid import Polyhedron, Problem
from samegrid.errors import Failure
from samegrid.kinds.cash_flows.fan import Fan
from samegrid.reference import solve
from verify.kinds.cash_flows.ledger import LifeLedger
from verify.kinds.cash_flows.region import state_within

SETTINGS = verify.Settings(paths=1024, calibration_paths=128, state_paths=512, baseline_paths=0)
REFERENCE_ERROR = 2e-5  # relative, on 100 nodes
LIVES = {
    "capped": capped_run,
    "log utility, a bequest with no cushion": lambda: trained(
        risk_aversion=1.0,
        spending={"bequest": {"years": 2}},
        market=ONE_ASSET | {"premium": [0.015]},
    ),
    "a wage beside a pension, no wealth": lambda: trained(
        400, risk_aversion=5.0, initial_wealth=0, **WORKER
    ),
}


def trained(steps=120, **changes):
    return train(short_life(**changes), None, RECIPE | {"dual": RECIPE["dual"] | {"steps": steps}})


@cache
def certified(name):
    run = LIVES[name]()
    return run, verify.certify(run, settings=SETTINGS), solve(run.problem, nodes=100)


@pytest.mark.parametrize("name", LIVES)
def test_every_statement_holds_and_says_something(name):
    run, certificate, solution = certified(name)
    optimum, loss = certificate.optimal_certainty_equivalent, certificate.loss_percent
    truth = solution.certainty_equivalent
    assert optimum.lower * (1 - REFERENCE_ERROR) <= truth <= optimum.upper * (1 + REFERENCE_ERROR)
    assert 100 * (optimum.upper / optimum.lower - 1) < loss.upper + 0.05 < 0.3
    own = solution.evaluate(run.policy).loss_percent
    assert loss.lower == 0 and own <= loss.upper + 100 * REFERENCE_ERROR
    assert certificate.loss_money.upper == pytest.approx(loss.upper * optimum.upper / 100)
    low, high = certificate.optimal_spending
    assert 0.9 * high < low <= solution.start_spending <= high
    low, high = certificate.states[0].optimal_weights["stocks"]
    assert low - 1e-9 <= solution.start_weight <= high + 1e-9


def test_a_cap_is_proved_to_bind_at_no_more_than_its_true_price():
    today = certified("capped")[1].states[0]
    faces = today.faces
    assert today.optimal_weights["stocks"] == pytest.approx([0.25, 0.25]) and not today.reasons
    assert [face.verdict for face in faces.values()] == ["slack", "binding", "slack"]
    # At a weight of 0.25 the risk costs at most what it does an investor with no income.
    assert 0.002 < faces["stocks.max"].multiplier_lower < 0.045 - 4 * 0.25 * 0.17**2 * 0.6


def test_a_cap_just_above_the_optimum_is_not_said_to_bind():
    run = trained(
        constraints=NO_LEVERAGE | {"max_weight": 0.25}, market=ONE_ASSET | {"premium": [0.02]}
    )
    assert 0.2 < solve(run.problem, nodes=100).start_weight < 0.249
    with torch.no_grad():  # a network that wrongly wants more than the cap
        run.dual.date_outputs[0, 4] += 0.1
    certificate = verify.certify(run, settings=SETTINGS)
    assert certificate.states[0].faces["stocks.max"].verdict == "unresolved"


def test_a_weight_that_cannot_be_placed_says_why():
    today = state_within(short_life(), [(np.ones(1), 1.5)], {})
    assert today.optimal_weights["stocks"] == [0, 1] and "too little" in today.reasons["stocks"]
    assert not state_within(short_life(), [(np.ones(1), 0.5)], {}).reasons


def test_the_ledger_adds_up_by_cause_and_date():
    residual = certified("capped")[1].residual
    entries = [*residual.causes.values(), *residual.ledger.values()]
    assert list(residual.causes) == ["spending", "bequest", "borrowing"]
    assert all(len(dates) == 4 and min(dates) >= 0 for dates in entries)
    assert sum(map(sum, entries)) == pytest.approx(residual.mean, rel=1e-9)


def test_the_tolerance_in_percent_decides_the_verdict():
    run, certificate, _ = certified("capped")
    settings, bound = replace(SETTINGS, states=0), certificate.loss_percent.upper
    for limit, verdict in ((2 * bound, "accept"), (bound / 2, "undecided")):
        tolerance = verify.Tolerance(loss_percent=limit)
        assert verify.certify(run, settings=settings, tolerance=tolerance).verdict == verdict


def test_income_that_is_not_priced_gets_no_bound(monkeypatch):
    def wealth_alone(ledger, step, real=LifeLedger.book):
        before = ledger.funding()
        real(ledger, step)
        ledger._funding = before if step.state.step else ledger.funding()

    monkeypatch.setattr(LifeLedger, "book", wealth_alone)
    certificate = verify.certify(capped_run(), settings=SETTINGS)
    assert certificate.loss_percent.upper is None and "the budget" in certificate.warnings[0]


def test_a_fan_that_misprices_the_asset_gets_no_certificate(monkeypatch):
    run = capped_run()
    monkeypatch.setattr(Fan, "weights", Fan.normalised)
    with pytest.raises(Failure, match="price of a return that is wrong"):
        verify.certify(run, settings=SETTINGS)


def test_a_flow_of_zero_agrees_with_a_cost_of_zero():
    lump_sum = {"horizon": 3.0, "steps": 3, "risk_aversion": 3.0, "market": ONE_ASSET}
    lump_sum["constraints"] = NO_LEVERAGE
    life = Problem.from_document(lump_sum | {"cash_flows": {"none": {"amount": 0}}})
    traded = solve(Problem.from_document(lump_sum | {"costs": {"proportional": 0.0}}), nodes=81)
    optimum = verify.certify(
        train(life, None, RECIPE), settings=SETTINGS
    ).optimal_certainty_equivalent
    assert optimum.lower - 1e-7 <= traded.certainty_equivalent <= optimum.upper + 1e-7
    assert optimum.upper - optimum.lower < 1e-4


def test_predictors_and_limits_on_risk_that_tighten_with_age():
    limits = NO_LEVERAGE | {"max_volatility": 0.06, "changes": {62: {"max_volatility": 0.02}}}
    run = trained(market=THREE_ASSETS, constraints=limits, **WORKER)
    certificate = verify.certify(run, settings=replace(SETTINGS, paths=512, state_paths=256))
    assert certificate.loss_percent.upper < 0.3
    assert certificate.states[0].faces["volatility.max"].verdict == "binding"
    time, ones = torch.tensor([1.0, 2.0]).double(), torch.ones(2).double()
    _, weights = run.policy(time, 1e5 * ones, 0 * ones[:, None], 0 * ones, ones)
    loadings = run.problem.market.coefficients(time, 0 * ones[:, None]).loadings
    assert (weights @ loadings).norm(dim=1).tolist() == pytest.approx([0.06, 0.02])


def test_a_market_written_in_python():
    market = MovingVolatility()
    limits = Polyhedron.from_limits(market.assets, NO_LEVERAGE)
    flows = {"pension": {"amount": 0.1}}
    problem = Problem(market, limits, 1.5, 3, 3.0, cash_flows=flows, spending={})
    certificate = verify.certify(train(problem, None, RECIPE), settings=SETTINGS)
    assert certificate.loss_percent.upper < 0.1 and certificate.provenance["assumptions"]
