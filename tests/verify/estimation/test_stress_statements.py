"""What a few draws say of all markets, and how the damage is split among the estimates."""

import numpy as np
import pytest
import torch
from markets import random_problem
from scipy import stats

from samegrid import Problem
from samegrid.model.redrawing import redraw
from samegrid.model.state import Position
from verify.baselines.policies import myopic
from verify.certificate import Bracket
from verify.estimation.sensitivity import error_parts
from verify.estimation.statements import quantile_bound, statement


def ladder(count):
    return [Bracket(rank - 0.5, float(rank)) for rank in range(count, 0, -1)]


@pytest.mark.parametrize(("count", "from_top"), [(29, 1), (45, 1), (46, 2), (60, 2), (61, 3)])
def test_the_bound_is_wilks_order_statistic(count, from_top):
    found = statement(ladder(count), 0.95, 1e-3)
    assert (found.share, found.at_most) == (0.9, count + 1 - from_top)


@pytest.mark.parametrize("count", [1, 5, 16, 28])
def test_few_draws_speak_of_fewer_markets(count):
    found = statement(ladder(count), 0.95, 1e-3)
    assert found.at_most == count
    assert found.share == pytest.approx(0.05 ** (1 / count) - 0.0055, abs=0.0056)


def test_a_withheld_bound_counts_as_an_infinite_loss():
    assert statement([*ladder(62), *[Bracket(0.0, None)] * 2], 0.95, 1e-3).at_most == 62
    found = statement([*ladder(61), *[Bracket(0.0, None)] * 3], 0.95, 1e-3)
    assert (found.at_most, found.unbounded_draws) == (None, 3)


def test_the_bound_covers_when_brackets_fail_as_often_as_allowed_and_only_if_that_is_charged():
    random, trials, error = np.random.default_rng(0), 3000, 0.25
    uppers = random.random((trials, 64)) * (random.random((trials, 64)) > error)

    def covers(charged):
        misses = sum(quantile_bound(row, 0.9, 0.05, charged) < 0.9 for row in uppers.tolist())
        return stats.binomtest(misses, trials, 0.05, alternative="greater").pvalue > 1e-3

    assert covers(error)
    assert not covers(0.0)


def test_the_interval_for_the_median_is_the_sign_tests():
    found = statement(ladder(64), 0.95, 0.0).median_interval
    expected = stats.quantile_test(np.arange(1.0, 65)).confidence_interval(0.95)
    assert (found.lower, found.upper) == (expected.low - 0.5, expected.high)


@pytest.mark.parametrize("seed", range(3))
def test_the_errors_parts_add_up_to_what_each_myopic_rule_loses_in_the_other_market(seed):
    document = random_problem(seed, 4, seed).document() | {"estimation": {"years": 15}}
    fitted = Problem.from_document(document)
    market = redraw(document["market"], fitted.estimation, np.random.default_rng(seed)).market
    drawn = Problem.from_document(document | {"market": market})
    predictors = fitted.start(20).normal_(0, 0.3, generator=torch.Generator().manual_seed(seed))
    time = torch.zeros(20, dtype=torch.float64)

    def growth(rule, problem):
        now = problem.market.coefficients(time, predictors)
        held = Position.of(myopic(rule)(time, time + 1, predictors), now)
        return 1e4 * float(held.static_growth(now, problem.risk_aversion).mean())

    lost = sum(growth(a, a) - growth(b, a) for a, b in ((fitted, drawn), (drawn, fitted)))
    parts = error_parts(fitted, drawn, time, predictors)
    assert lost > 1
    assert sum(sum(kind.values()) for kind in parts.values()) == pytest.approx(lost)
