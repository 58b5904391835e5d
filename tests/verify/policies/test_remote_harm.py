"""Rules whose loss arises where paths seldom go, against the exact recursion."""

import math
import warnings
from dataclasses import replace
from functools import cache

import pytest
import torch
from checks import fixed_mix
from markets import QUICK
from scipy.stats import norm

import verify
from lightning_modules import train
from samegrid import Problem
from samegrid.engine.banks import Bank, Shocks
from samegrid.reference.rule_loss import RuleRecursion
from samegrid.runs.recipe import DualRecipe
from samegrid_workflows.studies.random_rules import KINDS, random_rule
from samegrid_workflows.studies.rule_coverage import judged, measured, passes, tally
from samegrid_workflows.studies.rule_markets import rule_market
from verify.policies.findings import Findings
from verify.policies.importance import ImportanceMixture, start_weight

SETTINGS = verify.Settings(paths=8192, calibration_paths=256, states=0, baseline_paths=0)
BEST = 0.125


def cautious(predictors=0, steps=10, **limits):
    """The optimum holds BEST. The predictors move nothing, and each has a variance of 1 a step."""
    signals = [
        {
            "name": f"s{i}",
            "mean_reversion": 0.1,
            "volatility": math.sqrt(steps / 20),
            "slope": [0],
            "correlation": [0],
        }
        for i in range(predictors)
    ]
    market = {"rate": 0, "assets": ["stock"], "premium": [0.05], "volatility": [0.2]}
    return Problem.from_document(
        {
            "horizon": 20,
            "steps": steps,
            "risk_aversion": 10,
            "market": market | {"predictors": signals},
            "constraints": {"min_weight": 0} | limits,
        }
    )


@cache
def untrained(problem):
    return train(problem, None, replace(QUICK, dual=DualRecipe(steps=0)))


def certified(problem, rule, **changes):
    settings, tolerance = replace(SETTINGS, **changes), verify.Tolerance(loss_bp=1)
    return verify.certify(untrained(problem), rule, settings=settings, tolerance=tolerance)


def exact(problem, rule, *jumps):
    return RuleRecursion(problem, cells=400).loss_bp_per_year(rule, jumps)


def assert_brackets(certificate, truth, within):
    """Steps of two years make one date's mistake large, so the upper bound may be far off."""
    loss = certificate.loss_bp_per_year
    assert truth / within < loss.lower < truth < (loss.upper or math.inf)


def holding(weight, where):
    return lambda t, x, y: torch.where(where(t, x, y), weight, BEST)[:, None]


def test_drifted_paths_leave_a_mean_as_it_was():
    drifts = torch.zeros(2, 4, 2, dtype=torch.float64)
    drifts[1, :, 0] = 3.0
    shocks = ImportanceMixture(
        drifts, drifts.new_tensor([0.5, 0.5]), drifts.new_tensor([[0.25] * 4, [0.1, 0.1, 0.1, 0.7]])
    ).applied_to(Shocks(0, Bank.TEST, 0, 0, 8192))
    total, weights = sum(shocks.stream(4, 2)[1])[:, 0] / 2, start_weight(shocks).exp()
    for values, mean in ((weights, 1), (weights * (total > 6), norm.sf(6))):
        assert abs(values.mean() - mean) < 4 * values.std() / math.sqrt(8192) < 0.3 * mean
    assert torch.equal(start_weight(shocks.split(1000)[3]).exp(), weights[3000:4000])


def test_doubling_up_after_a_remote_fall_is_rejected_and_placed(monkeypatch):
    problem, rule = cautious(max_weight=2), holding(2.0, lambda t, x, y: x < 0.55)
    certificate = certified(problem, rule)
    assert_brackets(certificate, exact(problem, rule, 0.55), 1.02)
    assert certificate.verdict == "reject" and certificate.loss_bp_per_year.upper is not None
    assert "wealth=0." in certificate.warnings[0] and "stock 200%" in certificate.warnings[0]
    monkeypatch.setattr("verify.audit.examine", lambda *_: Findings())
    assert certified(problem, rule, paths=512).verdict == "accept"


def test_a_threshold_in_a_mix_of_many_predictors():
    truth = exact(cautious(1, max_weight=1), holding(1.0, lambda t, x, y: y[:, 0] > 7.5), 7.5)
    rule = holding(1.0, lambda t, x, y: y.sum(1) / math.sqrt(5) > 7.5)
    assert_brackets(certified(cautious(5, max_weight=1), rule), truth, 1.6)


def test_a_corner_where_two_conditions_meet_on_one_date():
    def fallen(t, x, y):
        return (x < 0.72) & (t == 14)

    in_wealth = exact(cautious(max_weight=2), holding(2.0, fallen), 0.72)
    chance = norm.sf(5.5 / math.sqrt(sum(0.64**lag for lag in range(7))))
    truth = math.log1p(chance * math.expm1(in_wealth * 0.018)) / 0.018
    rule = holding(2.0, lambda t, x, y: fallen(t, x, y) & (y[:, 1] < -5.5))
    assert_brackets(certified(cautious(3, max_weight=2), rule), truth, 3)


def test_a_band_too_narrow_for_any_path_is_still_paid_for():
    problem = cautious(max_weight=2)
    rule = holding(2.0, lambda t, x, y: (x > 0.97) & (x < 0.9700001))
    certificate = certified(problem, rule)
    assert certificate.residual.mean < 1e-15
    assert certificate.loss_bp_per_year.upper > exact(problem, rule, 0.97, 0.9700001) > 1


def test_harm_that_lies_behind_a_switch_of_asset():
    market = {
        "rate": 0,
        "assets": list(range(12)),
        "premium": [0.02] * 12,
        "volatility": [0.2] * 12,
    }
    market["correlation"] = torch.eye(12).tolist()
    limits = {"min_weight": 0, "max_total": 2}
    problem = Problem.from_document(
        cautious().document() | {"market": market, "constraints": limits}
    )

    def rule(time, wealth, predictors):
        weights = torch.full((len(time), 12), 0.05, dtype=torch.float64)
        weights[wealth < 0.9] = 0.1 * torch.eye(12).double()[3]
        weights[wealth < 0.55] = 1.5 * torch.eye(12).double()[7]
        return weights

    assert_brackets(certified(problem, rule), exact(problem, rule, 0.55, 0.9), 2)


def test_a_float32_network_that_bends_far_from_its_data(tmp_path):
    class Network(torch.nn.Module):
        def forward(self, time, wealth, predictors):
            return (BEST + 8 * torch.relu(0.68 - wealth)).clamp(max=1.0)[:, None]

    example, names = (
        (torch.zeros(4), torch.ones(4), torch.zeros(4, 0)),
        ["time", "wealth", "predictors"],
    )
    with warnings.catch_warnings(action="ignore"):
        axes = {name: {0: "paths"} for name in names}
        torch.onnx.export(
            Network(),
            example,
            tmp_path / "net.onnx",
            input_names=names,
            dynamic_axes=axes,
            dynamo=False,
        )
    problem = cautious(max_weight=1)
    assert_brackets(certified(problem, str(tmp_path / "net.onnx")), exact(problem, Network()), 2)


@pytest.mark.parametrize(
    "weight",
    [
        lambda x, y: BEST / x.sqrt(),
        lambda x, y: BEST + 0.01 * (0.01 / x).log().clamp(min=0),
        lambda x, y: BEST * x.clamp(min=1) ** 0.1,
        lambda x, y: BEST + 1e-5 * y[:, 0] ** 2,
    ],
)
def test_weights_that_never_stop_growing_get_no_upper_bound(weight):
    certificate = certified(cautious(1), lambda t, x, y: weight(x, y)[:, None], paths=256)
    assert certificate.loss_bp_per_year.upper is certificate.radius.covariance is None
    assert "may be infinite. At step" in certificate.warnings[0]


def test_weights_that_stop_growing_only_when_vast_are_not_accepted():
    problem = cautious()
    certificate = certified(problem, holding(30.0, lambda t, x, y: x < 0.02), paths=1024)
    assert certificate.verdict == "reject" and "stock 3000%" in certificate.warnings[0]


@pytest.mark.parametrize(
    "mix", [fixed_mix(BEST), lambda t, x, y: BEST + 0 * x[:, None], {"stock": BEST}]
)
def test_a_mix_is_known_everywhere_and_is_not_searched(mix, monkeypatch):
    monkeypatch.delattr("verify.policies.examination.search")
    assert certified(cautious(1), mix, paths=256).loss_bp_per_year.upper < 1e-9


def test_a_law_of_the_users_choice_does_not_hide_remote_harm():
    problem, rule = cautious(max_weight=1), holding(1.0, lambda t, x, y: x < 0.62)
    upper = certified(problem, rule, paths=256, sampling="plain").loss_bp_per_year.upper
    assert upper is None or upper > exact(problem, rule, 0.62)


def test_random_rules_get_true_and_tight_brackets():
    rows, settings = [], replace(SETTINGS, paths=32768)
    for name, first in (("three_assets", 0), ("quick_signal", 7)):
        problem = replace(rule_market(name), horizon=0.5, steps=6)
        run, recursion = train(problem, None, QUICK), RuleRecursion(problem, cells=400)
        for index in range(first, first + len(KINDS)):
            rule = random_rule(problem, 0, index)
            certificate = verify.certify(run, rule.policy, settings=replace(settings, seed=index))
            truth = recursion.loss_bp_per_year(rule.policy, rule.jumps)
            rows.append(judged(measured(rule, certificate, truth)))
    assert passes(tally(rows), settings), [row for row in rows if not row["tight"]]
    assert not passes(tally(rows) | {"false_upper": 3}, settings)


def test_a_pole_far_out_in_a_predictor_gets_no_upper_bound():
    document = cautious(1).document()
    document["market"]["predictors"][0] |= {"mean": 30.0, "start": 30.0}
    certificate = certified(
        Problem.from_document(document), lambda t, x, y: BEST * 30 / y.abs(), paths=256
    )
    assert certificate.loss_bp_per_year.upper is None and "may be vast" in certificate.warnings[0]


def test_a_narrow_band_in_a_numpy_rule_is_found():
    def rule(time, wealth, predictors):
        inside = (wealth.numpy() > 0.87999) & (wealth.numpy() < 0.88) & (time.numpy() == 10)
        return (BEST + 2.0 * inside)[:, None]

    upper = certified(cautious(), rule, paths=256).loss_bp_per_year.upper
    assert upper > exact(cautious(), rule, 0.87999, 0.88) > 1


def test_a_threshold_beyond_the_scattered_states_is_not_accepted():
    certificate = certified(cautious(1), holding(5.0, lambda t, x, y: y[:, 0] < -45), paths=1024)
    assert certificate.loss_bp_per_year.upper is None and "stock 500%" in certificate.warnings[0]


def test_a_corner_beyond_the_scattered_states_is_paid_for():
    problem = cautious(1)
    rule = holding(4.8, lambda t, x, y: (x < 0.62) & (y[:, 0] < -16) & (t == 14))
    in_wealth = exact(cautious(), holding(4.8, lambda t, x, y: (x < 0.62) & (t == 14)), 0.62)
    chance = norm.sf(16 / math.sqrt(sum(0.64**lag for lag in range(7))))
    truth = math.log1p(chance * math.expm1(in_wealth * 0.018)) / 0.018
    upper = certified(problem, rule, paths=1024).loss_bp_per_year.upper
    assert truth > 1 and (upper is None or upper > truth)
