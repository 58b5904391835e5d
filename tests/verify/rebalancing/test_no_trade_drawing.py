"""The probed no-trade band, against rules whose band is known."""

import pytest
import torch
from markets import bundled

from samegrid import InputError
from samegrid.reference import solve
from verify.rebalancing.policy import rebalanced
from verify.report.no_trade import no_trade


def test_the_optimums_band_is_the_dynamic_programs():
    problem = bundled("one_asset_costs", steps=4, horizon=2, holdings=[0.9])
    solution = solve(problem, nodes=41)

    def optimal(time, wealth, predictors, holdings):
        return torch.tensor(solution.weights(round(2 * float(time[0])), predictors, holdings))

    (bar,) = no_trade(problem, optimal).bars
    assert [bar.low, bar.high] == pytest.approx(
        solution.no_trade_region(1, [[0.0]]).ravel(), abs=2e-4
    )
    assert bar.weight == pytest.approx(solution.no_trade_region(0, [[0.0]]).max())
    assert bar.trade < 0


@pytest.mark.parametrize(("rule", "half"), [("band=0.04", 0.04), ("always", 0.0)])
def test_a_band_rule_is_drawn_at_its_width(rule, half):
    problem, mix = bundled("brown_smith_costs"), [0.2, 0.3, 0.25]
    policy = rebalanced(lambda time, *_: time.new_tensor(mix).repeat(len(time), 1), rule, problem)
    for bar, weight in zip(no_trade(problem, policy).bars, mix, strict=True):
        assert [bar.low, bar.high] == pytest.approx([weight - half, weight + half], abs=2e-4)


def test_a_policy_that_refuses_a_probe_leaves_the_reason():
    def policy(*state):
        raise InputError("it breaks total.max")

    assert no_trade(bundled("one_asset_costs"), policy) == "it breaks total.max"
