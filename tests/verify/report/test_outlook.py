"""The simulated ranges and chances, against closed forms."""

import math
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import pytest
from lives import NO_LEVERAGE, ONE_ASSET, short_life
from pages import numbers

from samegrid import Problem
from verify.report.labels import chance
from verify.report.outlook import outlook
from verify.report.paths import simulate
from verify.report.retirement import chance_in_life, setbacks

NORMAL = NormalDist()


def lump_sum(steps):
    investor = {"horizon": 2.0, "steps": steps, "risk_aversion": 3.0, "initial_wealth": 5e5}
    return Problem.from_document(investor | {"market": ONE_ASSET, "constraints": NO_LEVERAGE})


def all_in(time, *_):
    return time.new_ones(len(time), 1)


def drawing(amount, weight):
    return lambda time, wealth, predictors, income, *_: (income + amount, weight * all_in(time))


def test_a_fixed_mix_is_lognormal():
    found = outlook(lump_sum(8), all_in, None, seed=0)
    figures = {name: numbers(text.replace(",", "")) for name, (text,) in found.figures.items()}
    centre, spread, error = 2 * (0.055 - 0.17**2 / 2), 0.17 * 2**0.5, 4 / found.paths**0.5
    low, high = figures["Final wealth in 9 outcomes of 10"]
    (middle,) = figures["Final wealth in the middle outcome"]
    for share, wealth in ((0.05, low), (0.5, middle), (0.95, high)):
        point = NORMAL.inv_cdf(share)
        allowed = error * spread * (share * (1 - share)) ** 0.5 / NORMAL.pdf(point)
        assert abs(math.log(wealth / 5e5) - centre - spread * point) < allowed
    (loses,) = figures["Chance of ending with less than today"]
    assert loses / 100 == pytest.approx(NORMAL.cdf(-centre / spread), abs=error / 2)
    assert figures["Expected return a year"][0] == pytest.approx(5.65, abs=50 * error * spread)
    assert figures["Volatility a year"][0] == pytest.approx(17, abs=0.05 + 17 * error / 4)
    assert figures["Turnover a year"] == [0]


def test_a_fall_is_measured_from_the_peak_and_not_from_today():
    found = outlook(lump_sum(2), all_in, None, seed=0)
    # Neither step, nor their sum, may fall below log 0.8.
    step, floor = NormalDist(0.055 - 0.17**2 / 2, 0.17), math.log(0.8)
    grid = np.linspace(floor, 1.5, 4001)
    safe = [step.pdf(first) * (1 - step.cdf(floor - min(first, 0))) for first in grid]
    (text,) = found.figures["Chance of a fall of 20% or more from a peak"]
    assert numbers(text)[0] / 100 == pytest.approx(1 - np.trapezoid(safe, grid), abs=0.025)


def test_a_setback_counts_only_for_one_who_lives_to_see_it():
    life = short_life(cash_flows={"pension": {"amount": 15000}})
    # In cash, 80,000 a year uses up 150,000 at 61, and spending falls to the pension at 62.
    found = setbacks(simulate(life, drawing(80000, 0.0), 0), 0)
    assert chance_in_life(life, found.no_savings) == pytest.approx(0.95)
    assert chance_in_life(life, found.deep_cut) == pytest.approx(0.95 * 0.9)


def test_the_chance_of_running_out_is_that_of_a_low_return():
    life = short_life(cash_flows={"pension": {"amount": 15000}})
    run = simulate(life, drawing(74000, 1.0), 0)
    # Under a hundredth of a year's spending counts as nothing.
    exact = NormalDist(0.055 - 0.17**2 / 2, 0.17).cdf(math.log((74000 + 890) / 76000))
    assert setbacks(run, 0).no_savings[1].mean() == pytest.approx(exact, abs=2 / run.count**0.5)


def test_no_simulated_chance_is_called_impossible_or_certain():
    assert [chance(share, 4096) for share in (0.0, 0.314, 1.0)] == ["under 1%", "31%", "over 99%"]
    assert chance(0.0, 256) == "under 3%"


def test_a_collapse_at_retirement_is_a_deep_cut():
    spending = np.array([[61.0, 40], [61, 40], [11, 39], [11, 38]])
    paths = SimpleNamespace(spending=spending, invested=np.ones((4, 2)))
    assert setbacks(paths, 2).deep_cut.any(axis=0).tolist() == [True, False]
