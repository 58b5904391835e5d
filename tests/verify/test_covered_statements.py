"""Statements that a sample alone gets wrong: a nearly exact dual, an infinite value, wide radii."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from checks import assert_true, fixed_mix
from markets import QUICK, bundled, moving_volatility

import verify
from lightning_modules import train
from samegrid import Coefficients, Market, Polyhedron, Problem
from samegrid.reference import solve
from samegrid.runs.recipe import DualRecipe
from samegrid_workflows.studies.rule_markets import rule_market
from samegrid_workflows.studies.truth import state_counts
from verify.bounds.ranges import weight_ranges
from verify.core.finite_value import reason_value_is_remote
from verify.report.summary import summary
from verify.settings import VarianceBounds

SMALL = verify.Settings(paths=2048, calibration_paths=256, states=0, baseline_paths=0)
UNTRAINED = replace(QUICK, dual=DualRecipe(steps=0))


@pytest.fixture(scope="module")
def mostly_cash(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("mostly_cash"), rule_market("mostly_cash")
    train(problem, folder, UNTRAINED)
    return folder, solve(problem, reach=10)


@pytest.mark.parametrize("weight", [0.6, 0.0])
def test_a_nearly_exact_dual_still_gives_both_sides(mostly_cash, weight):
    folder, solution = mostly_cash
    certificate = verify.certify(
        folder, fixed_mix(weight), settings=SMALL, tolerance=verify.Tolerance(loss_bp=5)
    )
    assert_true(certificate, solution, fixed_mix(weight))
    assert certificate.verdict == ("reject" if weight else "accept")
    assert certificate.loss_bp_per_year.lower >= 600 * weight


def test_the_states_brackets_allow_for_predictors_that_no_path_reached(mostly_cash, monkeypatch):
    folder, solution = mostly_cash
    settings = replace(SMALL, paths=256, states=32)
    counts = state_counts(solution, verify.certify(folder, settings=settings).states)
    assert (counts["continuations"], counts["false_continuations"]) == (32, 0)
    monkeypatch.setattr("verify.kinds.frictionless.restart.far_paths", lambda *_: None)
    blind = state_counts(solution, verify.certify(folder, settings=settings).states)
    assert blind["false_continuations"] >= 2


def test_a_rejection_needs_no_dual(mostly_cash, monkeypatch):
    monkeypatch.setattr("verify.core.loss.reason_to_withhold", lambda *_: "it is distrusted")
    folder, solution = mostly_cash
    loss = verify.certify(folder, fixed_mix(0.6), settings=SMALL).loss_bp_per_year
    truth = solution.evaluate(fixed_mix(0.6)).loss_bp_per_year
    assert loss.upper is None and 0.5 * truth < loss.lower < truth


def test_a_proved_variance_serves_only_the_uncapped_gap(mostly_cash):
    settings = replace(SMALL, variance_bounds=VarianceBounds(policy_gap=0.01))
    certificate = verify.certify(mostly_cash[0], fixed_mix(0.6), settings=settings)
    alpha, residual = certificate.provenance["error_budget"]["policy_gap"], certificate.residual
    gap = residual.mean - residual.companion_mean - math.sqrt(0.01 * (1 / alpha - 1) / 2048)
    continuation = certificate.optimal_certainty_equivalent.lower**-2
    assert certificate.loss_bp_per_year.lower == pytest.approx(
        1e4 * math.log1p(2 * gap / continuation) / 2
    )


class LognormalVolatility(Market):
    assets, predictors, start = ("stock",), ("log_volatility",), (0.0,)

    def coefficients(self, time, predictors):
        return Coefficients(
            rate=0.02 + 0 * time,
            premium=torch.full_like(predictors, 0.05),
            loadings=0.2 * predictors.exp()[:, :, None],
            drift=-2 * predictors,
            traded=predictors.new_full((1, 1), -0.1),
            orthogonal=predictors.new_full((1, 1), 0.2),
        )


def lognormal(least):
    limits = Polyhedron.from_limits(["stock"], {"min_weight": least, "max_weight": 1})
    return Problem(LognormalVolatility(), limits, horizon=0.5, steps=6, risk_aversion=3.0)


def test_a_market_whose_value_is_infinite_gets_no_bracket(tmp_path):
    train(lognormal(0.1), tmp_path, UNTRAINED)
    certificate = verify.certify(
        tmp_path, settings=replace(SMALL, states=2), market=LognormalVolatility()
    )
    assert certificate.optimal_certainty_equivalent.lower is None
    assert certificate.loss_bp_per_year.upper is certificate.states[0].continuation.upper is None
    assert "may be infinite" in certificate.warnings[0]
    assert "log_volatility=" in certificate.warnings[0]
    assert "optimal value is finite" in summary(certificate, "run")


def test_a_market_with_a_way_out_is_not_suspected():
    assert reason_value_is_remote(lognormal(0.0)) is None
    assert reason_value_is_remote(moving_volatility) is None


def test_ranges_follow_from_all_the_rows():
    limits = {
        "min_weight": {"a": 0.1, "b": 0.0},
        "max_total": 1,
        "linear": {"pair": {"weights": {"a": 2, "b": 1}, "max": 0.8}},
    }
    least, most = weight_ranges(Polyhedron.from_limits(["a", "b", "c"], limits))
    np.testing.assert_allclose([least, most], [[0.1, 0, -np.inf], [0.4, 0.6, 0.9]])


def test_radii_and_intervals_stop_at_what_the_limits_allow(tmp_path):
    limits = {"min_weight": 0.1, "max_total": 0.22}
    train(bundled("two_asset", steps=4, constraints=limits), tmp_path, UNTRAINED)
    certificate = verify.certify(tmp_path, fixed_mix(0.1, 0.1), settings=replace(SMALL, states=4))
    assert list(certificate.radius.assets.values()) == pytest.approx([0.02, 0.02])
    ends = [
        end
        for state in certificate.states
        for pair in state.optimal_weights.values()
        for end in pair
    ]
    assert min(ends) >= 0.1 and max(ends) == pytest.approx(0.12, abs=1e-12)
    assert "utility-weighted" in summary(certificate, "run")
