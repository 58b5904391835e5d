"""Regimes and scenario tables: their files, and the law of a step."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

from samegrid import InputError, Problem, load_problem
from samegrid.model.problem_file import check_problem
from samegrid.model.state import State
from tests.support.mixtures import THREE_REGIMES, TWO_REGIMES, problem_in, table

CALM = TWO_REGIMES["regimes"]["calm"]
YIELD = THREE_REGIMES["predictors"][0]


def shocks(problem, paths, seed=0):
    generator = torch.Generator().manual_seed(seed)
    sizes = len(problem.market.assets), len(problem.market.predictors)
    return [torch.randn(paths, size, dtype=torch.float64, generator=generator) for size in sizes]


@pytest.mark.parametrize("market", [TWO_REGIMES, THREE_REGIMES, table()])
def test_a_stored_problem_is_the_same_whatever_the_order_of_its_keys(market):
    problem = problem_in(market)
    again = Problem.from_document(json.loads(json.dumps(problem.document(), sort_keys=True)))
    assert again.document() == problem.document()
    assert again.market.predictors == problem.market.predictors


def test_the_chances_follow_the_other_predictors_and_start_from_the_long_run():
    assert load_problem("us_regimes").market.predictors == ("regime.turbulent",)
    market = problem_in(THREE_REGIMES).market
    assert market.predictors == ("yield", "regime.rising", "regime.crisis")
    chances = np.array([1 - sum(market.start[1:]), *market.start[1:]])
    assert chances @ market.switches == pytest.approx(chances)


def test_the_filter_agrees_with_a_sum_over_every_path_of_the_chain():
    problem = problem_in(THREE_REGIMES, horizon=2)
    market, h, state, densities = problem.market, 0.5, State.today(problem, 1), []
    laws = [  # premia, volatilities and correlations of stocks, bonds and the yield
        ([0.08, 0.01], [0.12, 0.05, 0.8], [0, -0.6, 0.1]),
        ([0.02, -0.01], [0.16, 0.08, 1.2], [0.4, -0.3, -0.5]),
        ([-0.1, 0.03], [0.3, 0.07, 0.8], [-0.006 / 0.021, -0.6, 0.1]),
    ]
    for seed in range(3):
        before = float(state.predictors[0, 0])
        returns = market.outcome(state.predictors, *shocks(problem, 1, seed))[0][0]
        state = state.after(*shocks(problem, 1, seed))
        seen = [*returns.tolist(), float(state.predictors[0, 0])]
        densities.append([])
        for premium, volatility, (a, b, c) in laws:
            mean = premium + before * np.array([0.02, 0.004]) - np.square(volatility[:2]) / 2
            covariance = np.outer(volatility, volatility) * [[1, a, b], [a, 1, c], [b, c, 1]]
            law = multivariate_normal([*h * mean, before * (1 - 0.4 * h)], h * covariance)
            densities[-1].append(law.pdf(seen))
    switches = expm(h * np.array([[-0.5, 0.3, 0.2], [0.6, -0.9, 0.3], [1.5, 0, -1.5]]))
    start, total = np.linalg.matrix_power(switches, 500)[0], np.zeros(3)
    for path in itertools.product(range(3), repeat=4):
        moves = [densities[k][path[k]] * switches[path[k], path[k + 1]] for k in range(3)]
        total[path[-1]] += start[path[0]] * math.prod(moves)
    assert state.predictors[0, 1:].tolist() == pytest.approx((total / total.sum())[1:], rel=1e-9)


@pytest.mark.parametrize("market", [THREE_REGIMES, table()])
def test_the_coefficients_are_the_moments_of_a_step(market):
    problem, paths = problem_in(market), 200_000
    returns, after = problem.market.outcome(problem.start(paths), *shocks(problem, paths))
    now, centred = State.today(problem, 1).coefficients, returns - returns.mean(0)
    expected = [
        (returns.exp(), now.premium.exp()),
        (after, problem.start(1) + now.drift),
        (centred[:, :, None] * centred[:, None], now.covariance),
        ((after - after.mean(0))[:, :, None] * centred[:, None], now.cross_covariance),
    ]
    for sample, mean in expected:
        if sample.numel():
            assert ((sample.mean(0) - mean).abs() <= 4 * sample.std(0) / paths**0.5).all()


def test_every_row_has_the_same_chance_and_the_fair_law_prices_every_asset():
    own = problem_in(table()).market.table(torch.device("cpu"))
    assert np.diff(norm.cdf([-np.inf, *own.edges, np.inf])) == pytest.approx(1 / 40, rel=1e-12)
    assert (own.fair_chances > 0).all()
    assert (own.fair_chances @ own.payoffs).tolist() == pytest.approx([1, 0, 0], abs=1e-15)


def test_another_grid_changes_the_chain_and_is_refused_for_a_table():
    finer = replace(problem_in(TWO_REGIMES), steps=8).market.switches
    assert finer @ finer == pytest.approx(problem_in(TWO_REGIMES).market.switches)
    with pytest.raises(InputError, match=r"covers 1 years .* step is 0\.5"):
        replace(problem_in(table()), steps=8)


def test_a_table_that_seems_made_for_another_step_is_warned_of():
    document = problem_in(table()).document()
    del document["market"]["scenario_years"]
    assert not check_problem(document).warnings
    assert "State the rows' length" in check_problem(document | {"steps": 208}).warnings[0]


@pytest.mark.parametrize(
    ("market", "message"),
    [
        (TWO_REGIMES | {"start": {"calm": 0.7, "crisis": 0.4}}, "add up to 1.1"),
        (TWO_REGIMES | {"start": {"calm": 70, "crisis": 30}}, "Write decimals"),
        (TWO_REGIMES | {"start": {"calm": 1.2, "crisis": -0.2}}, "no chance is negative"),
        (TWO_REGIMES | {"start": {"clam": 1}}, "unknown regime 'clam'"),
        (TWO_REGIMES | {"start": {"calm": 1}, "transitions": {}}, "crisis is never reached"),
        (TWO_REGIMES | {"start": None, "transitions": {}}, "market.start is missing"),
        (TWO_REGIMES | {"transitions": None}, "transitions is missing"),
        (TWO_REGIMES | {"transitions": {"calm": {"calm": 0.9, "crisis": 0.1}}}, "calm itself"),
        (TWO_REGIMES | {"transitions": {"calm": {"crisis": -1}}}, "from 0 to 1000"),
        (TWO_REGIMES | {"premium": [0.05]}, "both regimes and premium"),
        (TWO_REGIMES | {"scenarios": [[0.1]]}, "both regimes and scenarios"),
        (TWO_REGIMES | {"regimes": dict.fromkeys("abcde", CALM)}, "limits are 1 to 4"),
        (TWO_REGIMES | {"regimes": {"calm": {"premium": [1, 2]}}}, "in market.regimes.calm: "),
        (THREE_REGIMES | {"predictors": [YIELD | {"correlation": [1, 0]}]}, "give the regime away"),
        (table() | {"scenarios": [[0.1, 0.05], [-0.1, -0.2], [0.02, 0.01]]}, r"arbitrage.*asset_1"),
        (
            table() | {"scenarios": [[0.1, 0.0], [-0.1, 0.0], [0.02, 0.0]]},
            "same return for asset_1",
        ),
        (table() | {"scenarios": [[0.1, 0.1], [-0.1, -0.1], [0.02, 0.02]]}, "redundant asset"),
        (table() | {"scenarios": [[0.1, 0.2], [0.1], [0, 0]]}, r"scenarios\[1\] must list 2"),
        (table() | {"scenarios": [[12, 3], [-8, 1], [2, -2]]}, "as decimals"),
        (table() | {"scenario_years": 1 / 12}, "Set steps to 12 for each year"),
        (table() | {"predictors": [YIELD]}, "both scenarios and predictors"),
        (table(rows=5001), "limits are 3 to 5,000"),
    ],
)
def test_a_bad_market_is_refused_with_its_cause(market, message):
    with pytest.raises(InputError, match=message):
        problem_in(market)


@pytest.mark.parametrize("market", [TWO_REGIMES, table(assets=1)])
def test_what_no_certificate_covers_is_refused_with_the_reason(market):
    pay = {"pay": {"amount": 1, "follows_wage": True}}
    wage = {"volatility": 0.1, "correlation": {market["assets"][0]: 0.2}}
    for changes, message in [
        ({"constraints": {"max_total": 1}}, "rule out shorting.* left alone between dates"),
        ({"constraints": {"min_weight": 0, "max_total": 1.5}}, "rule out borrowing"),
        ({"costs": {"proportional": 0.001}}, "costs cannot be combined"),
        ({"cash_flows": pay, "wage": wage}, "wage.correlation cannot be combined"),
        ({"estimation": {"years": 30}}, "estimation cannot be combined"),
    ]:
        with pytest.raises(InputError, match=message):
            problem_in(market, **changes)
