"""Rebalancing rules: when each trades, and what happens when drift breaks a limit."""

import pytest
import torch
from markets import bundled

from samegrid import InputError
from samegrid.model.rebalancing import Rebalancing
from verify.rebalancing.policy import check_applies, rebalanced

MIX = [0.4, 0.3]
LIMITS = {"min_weight": 0, "max_weight": 0.5, "max_total": 1}
PROBLEM = bundled(
    "two_asset", horizon=2, steps=24, constraints=LIMITS, costs={"proportional": 0.002}
)


def chosen(rule, step, holdings, mix=MIX):
    time = torch.tensor([PROBLEM.time(step)], dtype=torch.float64)
    policy = rebalanced(lambda *state: time.new_tensor([mix]), rule, PROBLEM)
    return policy(time, time + 1, PROBLEM.start(1), time.new_tensor([holdings]))[0].tolist()


@pytest.mark.parametrize(
    ("rule", "dates"),
    [
        ("always", list(range(24))),
        ("never", [0]),
        ("every=5", [0, 5, 10, 15, 20]),
        ("Quarterly", list(range(0, 24, 3))),
        ("yearly", [0, 12]),
    ],
)
def test_a_calendar_trades_on_its_dates_and_holds_exactly_on_the_others(rule, dates):
    drifted = [0.43, 0.29]
    for step in range(24):
        assert chosen(rule, step, drifted) == (MIX if step in dates else drifted)


def test_a_quarter_falls_on_the_first_date_after_it():
    rule = Rebalancing.parse("quarterly")
    assert [step for step in range(11) if rule.is_due(step, 0.1)] == [0, 3, 5, 8, 10]


def test_a_band_trades_everything_once_any_weight_is_that_far():
    assert chosen("band=0.05", 3, [0.44, 0.26]) == [0.44, 0.26]
    assert chosen("band=5%", 3, [0.41, 0.24]) == MIX
    assert chosen("band=0.05", 0, [0.44, 0.26]) == [0.44, 0.26]
    assert chosen("band=0.05", 0, [0.0, 0.0], mix=[0.02, 0.03]) == [0.02, 0.03]


@pytest.mark.parametrize(
    ("rule", "kept", "traded"),
    [
        ("band=10%rel", [0.439, 0.271], [0.4, 0.269]),
        ("band=5%,second:1%", [0.449, 0.291], [0.4, 0.289]),
        ("band=second:0.1 rel", [0.1, 0.329], [0.4, 0.331]),
        ("band=3.5%,10%rel", [0.434, 0.329], [0.436, 0.3]),
        ("band=3.5%,10%rel", [0.434, 0.329], [0.4, 0.331]),
    ],
)
def test_a_band_may_be_relative_or_an_assets_own(rule, kept, traded):
    assert chosen(rule, 3, kept) == kept
    assert chosen(rule, 3, traded) == MIX
    assert Rebalancing.parse(str(Rebalancing.parse(rule))) == Rebalancing.parse(rule)


def test_a_relative_band_round_a_target_of_zero_tolerates_only_zero():
    assert chosen("band=25%rel", 3, [0.42, 0.0], mix=[0.4, 0.0]) == [0.42, 0.0]
    assert chosen("band=25%rel", 3, [0.42, 0.01], mix=[0.4, 0.0]) == [0.4, 0.0]


@pytest.mark.parametrize("rule", ["quarterly+band=5%", "band=5% + every=3"])
def test_a_band_on_a_calendar_is_checked_only_on_its_dates(rule):
    inside, outside = [0.43, 0.29], [0.46, 0.29]
    for step in range(24):
        assert chosen(rule, step, inside) == inside
        assert chosen(rule, step, outside) == (outside if step % 3 else MIX)


def test_a_band_for_an_unknown_asset_is_refused():
    with pytest.raises(InputError, match=r"unknown asset 'frist'\. Did you mean 'first'"):
        chosen("band=frist:5%", 0, MIX)


def test_drift_over_a_limit_is_mended_by_the_least_move_but_a_bad_mix_is_not():
    assert chosen("never", 7, [0.56, 0.2]) == pytest.approx([0.5, 0.2], abs=1e-12)
    assert chosen("yearly", 12, [0.56, 0.2]) == MIX
    assert chosen("never", 0, [0.0, 0.0], mix=[0.7, 0.1]) == [0.7, 0.1]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("nevr", "Did you mean 'never'"),
        ("every", "every=N"),
        ("every=0", "whole number from 1"),
        ("every=1.5", "whole number from 1"),
        ("band=5", "write band=0.05"),
        ("band=-0.1", "above 0"),
        ("band=nan", "finite"),
        ("yearly+quarterly", "do not combine"),
        ("never+band=5%", "do not combine"),
        ("never=2", "a rebalancing rule is"),
    ],
)
def test_a_bad_rule_is_refused_with_its_fix(rule, message):
    with pytest.raises(InputError, match=message):
        Rebalancing.parse(rule)


def test_only_always_applies_without_costs():
    check_applies(Rebalancing.parse("always"), bundled("two_asset"))
    with pytest.raises(InputError, match="needs a problem with costs"):
        check_applies(Rebalancing.parse("never"), bundled("two_asset"))
