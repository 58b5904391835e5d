"""The reference for cash flows, against closed forms, other programs and plain simulation."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, minimize_scalar

from samegrid import Problem, load_problem
from samegrid.errors import InputError
from samegrid.reference import solve

MARKET = {"rate": 0.01, "assets": ["stocks"], "premium": [0.045], "volatility": [0.2]}
LONG_ONLY = {"min_weight": 0, "max_total": 1}
WORKER = {
    "horizon": 9,
    "steps": 6,
    "age": 58,
    "risk_aversion": 3,
    "initial_wealth": 30000,
    "market": MARKET,
    "constraints": LONG_ONLY | {"changes": {64: {"max_volatility": 0.1}}},
    "cash_flows": {
        "pay": {"amount": 40000, "until": 64, "follows_wage": True},
        "pension": {"amount": 15000, "from": 64},
    },
    "wage": {"volatility": 0.15, "noise": 0.2, "correlation": 0.5, "until": 64},
    "spending": {"discount": 0.97, "bequest": {"years": 3, "cushion": 20000}},
    "mortality": "us_2017_male",
}


@cache
def solved(name):
    return solve(load_problem(name), nodes=360)


@pytest.mark.parametrize(
    ("name", "equivalent", "spending"),
    [
        ("retiree", 43576.8, 47837),
        ("retiree_bequest", 57783.5, 59496),
        ("saver", 423588, 0),
        ("cgm", 12151.2, 11900),
    ],
)
def test_it_agrees_with_a_separately_written_program(name, equivalent, spending):
    """That program's values are good to 0.001%, and its spending to about 0.01%."""
    assert solved(name).certainty_equivalent == pytest.approx(equivalent, rel=1e-5)
    assert solved(name).start_spending == pytest.approx(spending, rel=2e-4)


def log_growth(weight, step, power):
    """The log certainty equivalent of one step's return, by Gauss-Hermite quadrature."""
    shocks, chances = np.polynomial.hermite_e.hermegauss(60)
    excess = np.expm1(step * (0.045 - 0.02) + 0.2 * math.sqrt(step) * shocks)
    logs, chances = 0.01 * step + np.log1p(weight * excess), chances / chances.sum()
    return math.log(chances @ np.exp(power * logs)) / power if power else chances @ logs


@pytest.mark.parametrize(("aversion", "steps"), [(1, 4), (4, 40), (25, 10)])
def test_with_no_income_it_is_samuelsons_closed_form(aversion, steps):
    keys = {"horizon": 10, "steps": steps, "risk_aversion": aversion, "constraints": LONG_ONLY}
    keys |= {"cash_flows": None, "wage": None, "spending": {"bequest": {"years": 3}}}
    problem = Problem.from_document(WORKER | keys)
    life, step, power = problem.life, problem.step_length, 1 - aversion
    best = minimize_scalar(
        lambda w: -log_growth(w, step, power), bounds=(0, 1), options={"xatol": 1e-10}
    )
    # The value of wealth X at a date is factor U(X), plus a constant for log utility.
    factor, constant = 0.0, 0.0
    for k in reversed(range(steps)):
        now = life.spending_weights[k] * step**-power
        bequest = life.bequest_weights[k + 1]
        later = (factor + bequest * 3**-power) * math.exp(-power * best.fun)
        share = 1 / (1 + (later / now) ** (1 / aversion))
        factor = now * share**power + later * (1 - share) ** power
        constant += now * math.log(share / step) + later * (math.log1p(-share) - best.fun)
        constant -= bequest * math.log(3)
    total = life.total_weight
    exact = 30000 * ((factor / total) ** (1 / power) if power else math.exp(constant / total))

    solution = solve(problem, nodes=240)
    assert solution.certainty_equivalent == pytest.approx(exact, rel=1e-8)
    assert solution.start_spending == pytest.approx(30000 * share / step, rel=1e-7)
    assert solution.start_weight == pytest.approx(best.x, abs=1e-6)


def test_in_cash_alone_it_is_the_best_plan_that_never_borrows():
    keys = {"wage": None, "constraints": {"min_weight": 0, "max_weight": 0}, "spending": {}}
    keys["cash_flows"] = {"pay": {"amount": {58: 5000, 62.5: 60000, 64: 10000}}}
    problem = Problem.from_document(WORKER | keys)
    life, prices = problem.life, 1.5 * np.exp(-0.015 * np.arange(6))
    means = 3 + (prices * life.fixed_income[:6] / 1e4).cumsum()
    plan = minimize(
        lambda c: life.spending_weights[:6] @ c**-2.0,
        np.ones(6),
        constraints={"type": "ineq", "fun": lambda c: means - (prices * c).cumsum()},
        tol=1e-14,
    )
    assert (means - (prices * plan.x).cumsum())[:-1].min() < 1e-9  # the limit binds
    solution = solve(problem)
    exact = 1e4 * (plan.fun / life.total_weight) ** -0.5
    assert solution.certainty_equivalent == pytest.approx(exact, rel=2e-5)
    assert solution.start_spending == pytest.approx(1e4 * plan.x[0], rel=1e-3)


def test_one_flow_of_zero_is_a_lump_sum_with_free_trading():
    keys = {
        "horizon": 3,
        "steps": 6,
        "risk_aversion": 4,
        "market": MARKET,
        "constraints": LONG_ONLY,
    }
    flow = Problem.from_document(keys | {"cash_flows": {"none": {"amount": 0}}})
    free = Problem.from_document(keys | {"costs": {"proportional": 0}})
    assert solve(flow, nodes=120).certainty_equivalent == pytest.approx(
        solve(free, nodes=41).certainty_equivalent, rel=1e-8
    )


def simulated(problem, rule, paths=100_000):
    """A rule's log certainty equivalent on plain antithetic paths, and its standard error."""
    life, step, random = problem.life, problem.step_length, np.random.default_rng(0)
    power = 1 - problem.risk_aversion
    wealth, wage = np.full(paths, problem.initial_wealth), np.ones(paths)
    total = np.zeros(paths)
    for k in range(problem.steps):
        shocks = random.standard_normal((3, paths // 2))
        market, own, passing = np.concatenate([shocks, -shocks], axis=1)
        noise, lasting = life.wage_noise[k], life.wage_volatility[k] * math.sqrt(step)
        income = life.fixed_income[k] + life.wage_income[k] * wage * np.exp(
            noise * passing - noise**2 / 2
        )
        state = map(torch.tensor, (np.full(paths, k * step), wealth, income, wage))
        spending, weights = (part.numpy().ravel() for part in rule(*state))
        excess = np.expm1(step * (0.045 - 0.02) + 0.2 * math.sqrt(step) * market)
        wealth = (
            (wealth + step * (income - spending)) * math.exp(0.01 * step) * (1 + weights * excess)
        )
        wage = wage * np.exp(lasting * (0.5 * market + 0.75**0.5 * own) - lasting**2 / 2)
        total += life.spending_weights[k] * spending**power
        if life.bequest_weights[k + 1]:
            left = (wealth + life.bequest_cushion) / life.bequest_years
            total += life.bequest_weights[k + 1] * left**power
    pairs = total.reshape(2, -1).mean(0) / life.total_weight
    return math.log(pairs.mean()) / power, pairs.std() / pairs.mean() / -power / len(pairs) ** 0.5


def in_money(time, wealth, income, wage):
    """It does not scale with the wage, and its weight moves with the state."""
    return 0.8 * income + 0.2 * wealth, 0.5 * wealth / (wealth + 40000 * wage.sqrt())


@pytest.mark.parametrize("fixed_pension", [True, False])
def test_values_agree_with_plain_simulation(fixed_pension):
    problem = Problem.from_document(WORKER)
    if not fixed_pension:
        flows = {name: flow | {"follows_wage": True} for name, flow in problem.cash_flows.items()}
        problem = replace(problem, cash_flows=flows, spending={})
    solution = solve(problem, nodes=200)
    assert (solution.grid_shape[0] > 1) == fixed_pension
    for rule, value in (
        (solution.policy, solution.certainty_equivalent),
        (in_money, solution.evaluate(in_money).certainty_equivalent),
    ):
        mean, error = simulated(problem, rule)
        assert error < 5e-4 and abs(mean - math.log(value)) < 4 * error


def test_no_nearby_rule_beats_the_optimum_with_the_wage_as_a_state():
    solution = solve(Problem.from_document(WORKER), nodes=160)

    def loss(scale, shift):
        def rule(time, wealth, income, wage):
            spending, weights = solution.policy(time, wealth, income, wage)
            return scale * spending, (weights + shift).clamp(min=0).minimum(
                1 - (time > 5)[:, None] / 2
            )

        return solution.evaluate(rule).loss_percent

    assert abs(loss(1, 0)) < 1e-4
    assert min(loss(0.99, 0), loss(1.01, 0), loss(1, 0.05), loss(1, -0.05)) > 2e-4


def test_the_wage_as_a_state_agrees_with_the_wage_as_a_unit():
    saver = load_problem("saver")
    with_a_cent = replace(saver, cash_flows=saver.cash_flows | {"gift": {"amount": 0.01}})
    solution = solve(with_a_cent, nodes=200)
    assert solution.grid_shape[0] > 1
    assert solution.certainty_equivalent == pytest.approx(423588.3, rel=1e-4)
    state = 20, [100000.0, 300000.0], [0.7, 1.6]
    assert solution.choices(*state)[1] == pytest.approx(
        solved("saver").choices(*state)[1], abs=2e-3
    )


def test_the_refinement_bounds_the_error():
    coarse, fine = solve(load_problem("retiree"), nodes=200), solved("retiree")
    error = 100 * abs(coarse.certainty_equivalent / fine.certainty_equivalent - 1)
    assert 0 < error < coarse.refinement().certainty_equivalent_percent < 0.02


def test_a_rule_that_can_run_out_is_worth_nothing():
    pensioned = solved("retiree")
    # 11.35 on 200,000 plain paths, with a standard error of up to 0.03.
    loss = pensioned.evaluate(lambda income: (income + 20000, 0.6)).loss_percent
    assert loss == pytest.approx(11.35, abs=0.09)
    alone = solve(replace(pensioned.problem, cash_flows=None), nodes=120)
    assert alone.evaluate(lambda: (20000, 0.6)).loss_percent == 100
    assert 0 < alone.evaluate(lambda wealth: (0.05 * wealth, 0.6)).loss_percent < 100
    # In cash, 500,000 pays 15,090 a year for 40 years.
    assert alone.evaluate(lambda: (15080, 0.0)).certainty_equivalent == pytest.approx(15080, 1e-5)
    assert alone.evaluate(lambda: (15700, 0.0)).certainty_equivalent == 0
    # Even if stocks are wiped out every year, something is left until the pension starts.
    late = solved("retiree_bequest")
    loss = late.evaluate(lambda income: (income + 32000, 0.6)).loss_percent
    assert loss == pytest.approx(26.59, abs=0.09)
    assert late.evaluate(lambda income: (income + 32000, 0.7)).loss_percent == 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(load_problem("endowment")), "one asset with no predictor"),
        (lambda: solve(load_problem("retiree"), nodes=5), "nodes must be"),
        (lambda: solved("retiree").choices(40, [1.0]), "from 0 to 39"),
        (lambda: solved("retiree").evaluate(lambda last_spending: 0), "asks for last_spending"),
        (lambda: solved("retiree").evaluate(lambda: 0.6), r"\(spending, weights\)"),
        (lambda: solved("saver").evaluate(lambda: 0.6), "breaks a limit by 0.25"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_rule_that_runs_out_on_a_moving_wage_is_valued_or_refused():
    document = {
        "horizon": 25,
        "steps": 5,
        "risk_aversion": 7,
        "initial_wealth": 100,
        "market": MARKET,
        "constraints": LONG_ONLY,
        "cash_flows": {"pay": {"amount": 1, "follows_wage": True}},
        "wage": {"volatility": 0.12, "noise": 0.3},
        "spending": {"discount": 0.98},
    }
    solution = solve(Problem.from_document(document), nodes=400)
    # 48.67 on 300,000 paths with importance sampling.
    loss = solution.evaluate(lambda income: (income + 2, 0.6)).loss_percent
    assert loss == pytest.approx(48.67, abs=0.15)
    with pytest.raises(InputError, match="cannot value this rule"):
        solve(solution.problem, nodes=200).evaluate(lambda income: (income + 4, 0.0))
