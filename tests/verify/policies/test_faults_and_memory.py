"""What a policy may not do at any state, however remote: break a limit, fail, or remember."""

import math
import re
import sys

import pandas as pd
import pytest
import torch
from markets import bundled
from test_remote_harm import BEST, cautious, certified, holding

from samegrid import Coefficients, InputError, Market, Polyhedron, Problem
from verify.policies.arguments import Arguments
from verify.policies.calling import Caller
from verify.policies.guard import GuardedPolicy

PROBLEM = cautious(2, max_weight=1)


def fussy(time, wealth, predictors):
    if (wealth < 0.3).any():
        raise ValueError("ruined")
    return torch.full((len(time), 1), BEST)


@pytest.mark.parametrize(
    ("rule", "told"),
    [
        (holding(5.0, lambda t, x, y: x < 0.4), r"breaks stock.max by 4 at step"),
        (holding(torch.nan, lambda t, x, y: x > 50), "NaN or infinity at step"),
        (
            holding(-0.1, lambda t, x, y: (y[:, 1] > 9) & (x < 0.5) & (t == 12)),
            "stock.min .* step 6",
        ),
        (holding(1.1, lambda t, x, y: (x - 0.8).abs() < 1e-9), "stock.max .* wealth=0.8,"),
        (fussy, r"failed at step .* wealth=0\.[0-2].*ValueError: ruined"),
    ],
)
def test_a_fault_in_a_remote_state_blocks_an_accept_and_is_named(rule, told):
    certificate = certified(PROBLEM, rule, paths=256)
    assert certificate.verdict == "undecided" and certificate.loss_bp_per_year.upper is None
    assert pd.Series(certificate.warnings).str.contains(told).any(), certificate.warnings
    assert ("torch.sigmoid" in " ".join(certificate.warnings)) == ("NaN" in told)


def test_a_logistic_that_overflows_is_told_the_state_and_the_cure():
    def rule(logistic):
        return lambda t, x, y: 2 * BEST * logistic(2 * (x - 1))[:, None]

    problem = cautious(steps=3, max_weight=1)
    naive = certified(problem, rule(lambda x: x.exp() / (1 + x.exp())), paths=256)
    assert naive.verdict != "accept" and naive.loss_bp_per_year.upper is None
    told = r"NaN or infinity at step \d .* wealth=([\d.]+)\. .* overflow: .* torch\.sigmoid"
    wealth = float(re.search(told, naive.warnings[0])[1])
    assert 2 * (wealth - 1) > math.log(sys.float_info.max)
    cured = certified(problem, rule(torch.sigmoid), paths=256)
    assert "NaN" not in " ".join(cured.warnings) and cured.loss_bp_per_year.upper > 0


class Remembering:
    """Keeps one number for each path, and starts again at time 0 or on a new batch size."""

    def __init__(self, update, acts):
        self.update, self.acts, self.kept = update, acts, None

    def __call__(self, time, wealth, predictors):
        if self.kept is None or len(self.kept) != len(wealth) or time[0] == 0:
            self.kept = wealth.clone()
        self.kept = self.update(self.kept, wealth)
        return torch.where(self.acts(self.kept, wealth), 0.0, BEST)[:, None]


@pytest.mark.parametrize(
    "rule",
    [
        Remembering(torch.maximum, lambda peak, x: x < 0.97 * peak),
        Remembering(torch.maximum, lambda peak, x: x < 0.4 * peak),
        Remembering(torch.minimum, lambda trough, x: trough < 0.5),
        Remembering(lambda mean, x: 0.8 * mean + 0.2 * x, lambda mean, x: x < 0.7 * mean),
        Remembering(lambda calls, x: calls + 1, lambda calls, x: calls > 8),
    ],
)
def test_a_policy_with_a_memory_is_refused(rule):
    with pytest.raises(InputError, match=r"has a memory.*function of its arguments alone"):
        certified(PROBLEM, rule, paths=256)


def asked(problem, weights):
    guard = GuardedPolicy(lambda t, x, y: torch.tensor([weights], dtype=torch.float64), problem)
    return guard(torch.zeros(1).double(), torch.ones(1).double(), problem.start(1))[0]


def test_rounding_is_allowed_for_in_each_weight():
    lopsided = {"min_weight": 0, "linear": {"duration": {"weights": [1e4, 1], "max": 0.5}}}
    with pytest.raises(InputError, match=r"breaks duration\.max by 0\.05"):
        asked(bundled("two_asset", constraints=lopsided), [0, 0.55])
    many = bundled("fifty_assets", constraints={"min_weight": 0, "max_total": 1})
    assert float(asked(many, [0.020005] * 50).sum()) == pytest.approx(1, abs=1e-12)


def test_a_data_frame_is_read_by_its_labels():
    problem = bundled("two_asset")
    state = Arguments(torch.zeros(1), torch.ones(1), problem.start(1))

    def read(frame):
        return Caller(lambda *_: frame, problem, "rule")(state)[0].tolist()

    assert read(pd.DataFrame({"second": [0.1], "first": [0.4]})) == [0.4, 0.1]
    assert read(pd.DataFrame([[0.1, 0.4]])) == [0.1, 0.4]
    with pytest.raises(InputError, match="columns a, b"):
        read(pd.DataFrame({"a": [0.1], "b": [0.4]}))


def test_a_network_is_called_on_its_own_device_and_in_its_own_precision():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 2, device="meta")

        def forward(self, time, wealth, predictors):
            if predictors.dtype != torch.float32:
                raise RuntimeError("expected the same dtype")
            self.seen = predictors.device.type
            return torch.zeros(len(time), 2)

    problem, network = bundled("two_asset"), Network()
    Caller(network, problem, "network")(Arguments(torch.zeros(1), torch.ones(1), problem.start(1)))
    assert network.seen == "meta"


def test_a_place_where_the_market_has_no_coefficients_is_no_fault_of_the_policy():
    class SquareRoot(Market):
        assets, predictors, start = ("stock",), ("variance",), (0.04,)

        def coefficients(self, time, predictors):
            root, drift = predictors.sqrt()[:, :, None], 3 * (0.04 - predictors)
            return Coefficients(0 * time, 1.5 * predictors, root, drift, -0.04 * root, 0.05 * root)

    limits = Polyhedron.from_limits(["stock"], {"min_weight": 0, "max_weight": 1})
    problem = Problem(SquareRoot(), limits, horizon=0.5, steps=6, risk_aversion=3.0)
    certificate = certified(problem, lambda t, x, y: (0.1 / y.sqrt()).clamp(max=1), paths=2048)
    assert certificate.verdict == "accept"


def test_a_history_that_is_kept_by_date_is_a_memory():
    seen = {}

    def rule(time, wealth, predictors):
        seen[float(time[0])] = wealth
        past = [old for at, old in seen.items() if at <= time[0] and len(old) == len(wealth)]
        return torch.where(wealth < 0.7 * torch.stack(past).amax(0), 0.0, BEST)[:, None]

    with pytest.raises(InputError, match="has a memory"):
        certified(PROBLEM, rule, paths=256)
