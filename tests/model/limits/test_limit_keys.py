"""Reading the limits, naming their conflicts, and refusing what cannot honour them."""

import re

import numpy as np
import pytest
import torch
from mandates import ASSETS, BENCHMARK, MANDATES, MovingCovariance, predictable

from samegrid import InputError, Polyhedron, Problem
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy
from samegrid.model.rows import slack_at
from samegrid.restoration import constant_market_dual, restore

INVESTED = {"min_total": 1, "max_total": 1}


def blamed(limits):
    with pytest.raises(InputError, match="no portfolio meets") as caught:
        predictable(limits)
    return re.search(r"together: (.*?)\. ", str(caught.value))[1].split(", "), str(caught.value)


def test_rows_and_their_round_trip():
    limits = {"benchmark": {"B": 0.5}, "max_active_weight": {"B": 0.1, "C": 0}, "max_gross": 1.6}
    problem = predictable(limits | {"max_volatility": 0.1, "max_tracking_error": 0.04})
    constraints = problem.constraints
    assert dict(zip(constraints.names, constraints.limits, strict=True)) == pytest.approx(
        {"B.active.min": -0.4, "B.active.max": 0.6, "C.active.min": 0, "C.active.max": 0}
        | {"gross.max": 1.6, "tracking_error.max": 0.04, "volatility.max": 0.1}
    )
    assert constraints.fixed.tolist() == [False, False, True, True, False, False, False]
    assert constraints.norms[1].centre.tolist() == [0, 0.5, 0]
    assert Problem.from_document(problem.document()).sha256() == problem.sha256()


@pytest.mark.parametrize(
    ("limits", "rows"),
    [
        (INVESTED | {"max_gross": 0.999999999, "max_weight": 0.9}, ["total.min", "gross.max"]),
        (
            {"min_weight": {"A": 0.8}, "max_weight": {"B": -0.6}, "max_gross": 1.3},
            ["A.min", "B.max", "gross.max"],
        ),
        (BENCHMARK | {"max_active_weight": 0.1, "max_weight": 0.29}, ["A.max", "A.active.min"]),
        (
            BENCHMARK | {"max_tracking_error": 0.01, "max_weight": {"A": 0.2, "B": 0.9}},
            ["A.max", "tracking_error.max"],
        ),
        (
            BENCHMARK | {"max_tracking_error": 0.01, "max_gross": 0.5},
            ["gross.max", "tracking_error.max"],
        ),
        (
            BENCHMARK | {"max_tracking_error": 0.02, "max_volatility": 0.08, "max_total": 1},
            ["tracking_error.max", "volatility.max"],
        ),
        (INVESTED | {"min_weight": 0, "max_volatility": 0.1}, ["total.min", "volatility.max"]),
    ],
)
def test_a_conflict_names_its_limits_and_no_others(limits, rows):
    assert blamed(limits)[0] == rows


def test_the_least_volatility_is_the_closed_form():
    loadings = predictable({}).market.loadings
    least = np.linalg.inv(loadings @ loadings.T).sum() ** -0.5
    assert f"at least {least:.6g}," in blamed(INVESTED | {"max_volatility": least})[1]
    predictable(INVESTED | {"max_volatility": least * (1 + 1e-5), "max_gross": 1})


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_tracking_error": 0.03}, "measured from constraints.benchmark"),
        ({"max_active_weight": 0.03}, "measured from constraints.benchmark"),
        (BENCHMARK | {"max_tracking_error": 0}, "set max_active_weight: 0"),
        (BENCHMARK | {"max_active_weight": -0.1}, "at least 0; got -0.1 for A"),
        ({"benchmark": {"D": 1}}, "unknown asset 'D'"),
        ({"benchmark": [0.5, 0.5]}, "must list 3 numbers"),
        ({"max_volatility": "10%"}, "Write percentages as decimals"),
        ({"max_gross": "130/30"}, "1.6 for 130/30"),
        ({"max_gross": 1, "linear": {"gross": {"weights": [1, 1, 0], "max": 1}}}, "twice"),
    ],
)
def test_a_bad_limit_is_named(limits, message):
    with pytest.raises(InputError, match=message):
        predictable(limits)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (BENCHMARK, "benchmark limits nothing by itself"),
        (BENCHMARK | {"max_tracking_error": 3}, "write 0.03 for 3%"),
        ({"max_gross": 160}, "write 1.6 for 160%"),
    ],
)
def test_a_suspect_limit_gets_a_warning(limits, message):
    assert message in " ".join(predictable(limits).warnings())


def test_a_moving_covariance_needs_a_portfolio_that_is_always_feasible():
    def problem(limits):
        constraints = Polyhedron.from_limits(MovingCovariance.assets, limits)
        return Problem(MovingCovariance(), constraints, horizon=1, steps=2, risk_aversion=3)

    problem({"max_volatility": 0.1, "min_weight": 0})
    with pytest.raises(InputError, match="max_volatility can be met in every state"):
        problem({"max_volatility": 0.2, "min_total": 1})


@pytest.mark.parametrize("name", ["gross", "tracking", "volatility"])
def test_what_takes_only_polyhedra_refuses(name):
    problem, identity = predictable(MANDATES[name]), np.eye(len(ASSETS))
    for attempt in (
        lambda: DistortionDual(problem, 4, 1),
        lambda: FeasiblePolicy(problem, 4, 1),
        lambda: restore(identity[0], identity, problem.constraints),
        lambda: constant_market_dual(identity[0], identity, 3, problem.constraints),
        lambda: problem.constraints.matrix,
    ):
        with pytest.raises(InputError, match=f"cannot honour constraints.max_{name}"):
            attempt()


def test_the_papers_policy_trains_under_bands_on_active_weights():
    problem = predictable(MANDATES["active"])
    policy, time = FeasiblePolicy(problem, 4, 1), torch.zeros(2, dtype=torch.float64)
    torch.nn.init.constant_(policy.biases[-1], 0.5)
    weights = policy(time, time + 1, problem.start(2))
    weights.sum().backward()
    assert slack_at(problem, time, problem.start(2), weights).min() > -1e-12
    # A and B are inside their bands; C is held at 0.2 + 0.25.
    assert policy.biases[-1].grad.tolist() == pytest.approx([2, 2, 0], abs=1e-3)
