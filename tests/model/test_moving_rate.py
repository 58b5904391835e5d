"""``rate_slope``: the references against the closed form, and certificates against both."""

import numpy as np
import pytest
import torch

from lightning_modules import train
from samegrid import InputError, Problem
from samegrid.model.redrawing import redraw
from samegrid.reference import solve, solve_moving_rate
from verify import Settings, certify
from verify.kinds.frictionless.radius import hybrid_term

RATE = {"name": "r", "mean": 0.03, "start": 0.06, "mean_reversion": 0.2, "volatility": 0.03}
RECIPE = {"dual": {"steps": 30, "paths": 64, "width": 16}, "selection_paths": 64}
LONG_ONLY = {"min_weight": 0, "max_total": 1}


def posed(correlation=-0.9, own=None, **changes):
    rate = RATE | {"rate_slope": 1.0, "correlation": [correlation]} | (own or {})
    market = {"rate": 0.03, "assets": ["bond"], "premium": [0.01], "volatility": [0.12]}
    stated = {"horizon": 8.0, "steps": 4, "risk_aversion": 4.0}
    return Problem.from_document(stated | {"market": market | {"predictors": [rate]}} | changes)


def in_cash(problem):
    """The certainty equivalent of rolling over cash, from the law of the sum of the rates."""
    h, steps = problem.step_length, problem.steps
    size = problem.market.document["predictors"][0]["volatility"]
    kept = (1 - 0.2 * h) ** np.arange(steps)
    mean, reach = h * (0.03 + 0.03 * kept).sum(), h * kept.cumsum()[:-1]
    return np.exp(mean + (1 - problem.risk_aversion) / 2 * h * size**2 * (reach**2).sum())


def test_the_very_cautious_hold_the_bond_that_matures_at_the_horizon():
    problem = posed(-1.0, steps=2000, risk_aversion=200.0)
    duration = (1 - np.exp(-0.2 * 8)) / 0.2  # Vasicek's
    expected = 0.01 / (200 * 0.12**2) + (1 - 1 / 200) * duration * 0.03 / 0.12
    assert solve_moving_rate(problem).weights[0] == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("risk_aversion", [1.0, 4.0])
def test_the_dynamic_program_gives_the_closed_form(risk_aversion):
    problem = posed(risk_aversion=risk_aversion)
    exact, solution = solve_moving_rate(problem), solve(problem, nodes=101)
    assert solution.certainty_equivalent == pytest.approx(exact.certainty_equivalent, rel=1e-8)
    assert solution.weights(1, [[0.01]])[0] == pytest.approx(exact.weights[1], abs=1e-7)
    error = solution.evaluate(lambda time, wealth, predictors: 0 * predictors)
    lost = 1e4 * np.log(exact.certainty_equivalent / in_cash(problem)) / 8
    assert error.loss_bp_per_year == pytest.approx(lost, rel=1e-6)


def test_with_tiny_costs_the_reference_rolls_over_cash_at_the_moving_rate():
    problem = posed(constraints={"min_weight": 0, "max_weight": 1e-7}, costs={"proportional": 1e-3})
    assert solve(problem, nodes=81).certainty_equivalent == pytest.approx(
        in_cash(problem), rel=1e-5
    )


def in_equal_regimes(market):
    own = {key: market[key] for key in ("premium", "volatility")}
    shared = {key: market[key] for key in ("rate", "assets", "predictors")}
    return shared | {"regimes": {"a": own, "b": own}, "transitions": {"a": {"b": 1}, "b": {"a": 1}}}


CALM = {"volatility": 0.01}
KINDS = {
    "frictionless": {},
    "costs": {"constraints": LONG_ONLY, "costs": {"proportional": 0.005}, "holdings": [0.2]},
    "cash flows": {"constraints": LONG_ONLY, "cash_flows": {"pay": {"amount": 1e-9}}},
    "regimes": {
        "constraints": LONG_ONLY,
        "market": in_equal_regimes(posed(own=CALM).document()["market"]),
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_certificate_brackets_the_optimum(kind):
    problem = solvable = posed(own=CALM, **KINDS[kind])
    if kind in ("cash flows", "regimes"):  # weights are left alone between dates, as with costs
        solvable = posed(own=CALM, constraints=LONG_ONLY, costs={"proportional": 1e-8})
    settings = Settings(paths=1024, states=0, baseline_paths=0, seed=0, confidence=0.999)
    found = certify(train(problem, None, RECIPE), settings=settings).optimal_certainty_equivalent
    exact = solve(solvable, nodes=81).certainty_equivalent
    # Today's rate kept for ever would give 13% more, and the mean rate 12% less.
    assert 0.96 * exact < found.lower <= exact <= found.upper < 1.04 * exact


def test_a_saturating_signal_leaves_the_rate_unbounded():
    problem = posed(own={"saturation": 0.01, "slope": [0.01]})
    far = torch.tensor([[0.53]], dtype=torch.float64)
    assert problem.market.coefficients(far[0], far).rate.item() == pytest.approx(0.53)
    assert hybrid_term(problem, 0, far).item() == 0


def test_a_redrawn_market_keeps_todays_rate():
    document = posed(estimation={"years": 30}).document()
    drawn = redraw(document["market"], document["estimation"], np.random.default_rng(0)).market
    mean = drawn["predictors"][0]["mean"]
    assert abs(mean - 0.03) > 1e-3
    assert drawn["rate"] + 0.06 - mean == pytest.approx(0.06)


def test_a_yield_in_percent_is_warned_of_and_the_closed_form_refuses_limits():
    assert "rate_slope of 0.01" in posed(own={"volatility": 1.5}).warnings()[0]
    with pytest.raises(InputError, match="no limits"):
        solve_moving_rate(posed(constraints=LONG_ONLY))
