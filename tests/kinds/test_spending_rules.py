"""The named spending rules: by hand, at any step, and what they lose."""

import math
from dataclasses import replace

import pytest
import torch

from samegrid import load_problem
from samegrid.errors import InputError
from samegrid.kinds.cash_flows.spending_rules import USUAL_RULES, SpendingRule
from samegrid.reference import solve

RETIREE = load_problem("retiree")


def draws(rule, wealths, problem=RETIREE):
    """Along one path of wealth, a step apart."""
    rule, made = SpendingRule.parse(rule), [torch.zeros(1).double()]
    for step, wealth in enumerate(wealths):
        time, wealth = (
            torch.tensor([x], dtype=torch.float64) for x in (problem.time(step), wealth)
        )
        made.append(rule.draw(problem, time, wealth, made[-1]))
    return torch.cat(made[1:]).tolist()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("fixed=4%", [1000, 800, 20000, 20000, 1]),
        ("percent=5%", [50, 40, 1500, 1500, 0.05]),
        ("annuity=0%", [25, 800 / 39, 30000 / 38, 30000 / 37, 1 / 36]),
        ("smoothed=5%", [50, 48, 338.4, 570.72, 1]),
        ("guardrails=5%", [50, 45, 49.5, 54.45, 1]),
    ],
)
def test_draws_by_hand(rule, expected):
    assert draws(rule, [1000, 800, 30000, 30000, 1]) == pytest.approx(expected)


def test_a_draw_within_its_guardrails_stands():
    assert draws("guardrails=5%", [1000, 840, 1240]) == pytest.approx([50, 50, 50])


def test_an_annuity_is_level_at_its_own_interest_and_ends_with_nothing():
    payment, wealths = 1000 / sum(1.03**-year for year in range(40)), [1000]
    for _ in range(39):
        wealths.append((wealths[-1] - payment) * 1.03)
    assert draws("annuity=3%", wealths) == pytest.approx([payment] * 40)


def test_life_divides_by_the_expected_years_of_spending():
    short = replace(RETIREE, horizon=3, steps=3, mortality={65: 0.5, 66: 0.2})
    assert draws("life", [1, 1, 1], short) == pytest.approx([1 / 1.9, 1 / 1.8, 1])
    monthly = replace(RETIREE, steps=480, mortality=None)
    assert draws("life", [1, 1], monthly) == pytest.approx([1 / 40, 12 / 479])


@pytest.mark.parametrize("rule", ["smoothed=5%", "guardrails=5%"])
@pytest.mark.parametrize("steps_a_year", [4, 49])
def test_last_years_draw_is_a_year_old_at_any_step(rule, steps_a_year):
    yearly = [1000, 700, 1500]
    often = [wealth * (1 + step % 3) for wealth in yearly for step in range(steps_a_year)]
    problem = replace(RETIREE, horizon=3, steps=3 * steps_a_year)
    expected = [draw for draw in draws(rule, yearly) for _ in range(steps_a_year)]
    assert draws(rule, often, problem) == pytest.approx(expected)
    every_other_year = draws(rule, [1000, 500], replace(RETIREE, steps=20))
    assert every_other_year[1] == pytest.approx(draws(rule, [1000, 500, 500])[2])


# From 200,000 plain paths of a separately written program, with standard errors of up to 0.03.
LOSSES = {"retiree": (11.35, 10.05, 7.31, 8.05), "retiree_bequest": (26.59, 11.56, 18.33, 9.83)}


@pytest.mark.parametrize("name", LOSSES)
def test_what_the_rules_lose_at_sixty_percent_in_stocks(name):
    problem = load_problem(name)
    solution, life = solve(problem, nodes=360), problem.life
    for text, expected in zip(USUAL_RULES[:3], LOSSES[name], strict=False):
        rule = SpendingRule.parse(text)
        value = solution.evaluate(
            lambda time, wealth, income, rule=rule: (
                rule.spending(problem, time, wealth, income),
                0.6,
            )
        )
        assert value.loss_percent == pytest.approx(expected, abs=0.09)

    rule, random = SpendingRule.parse("smoothed=5%"), torch.Generator().manual_seed(0)
    wealth = torch.full((100_000,), problem.initial_wealth, dtype=torch.float64)
    draw, total = 0 * wealth, 0 * wealth
    for step in range(40):
        draw = rule.draw(problem, torch.full_like(wealth, step), wealth, draw)
        growth = 0.045 - 0.17**2 / 2 + 0.17 * torch.randn(len(wealth), generator=random).double()
        wealth = (wealth - draw) * math.exp(0.01) * (0.4 + 0.6 * growth.exp())
        total += life.spending_weights[step] * (draw + life.fixed_income[step]) ** -3
        if life.bequest_cushion:
            total += life.bequest_weights[step + 1] * ((wealth + 150000) / 8) ** -3
    kept = 100 * float(total.mean() / life.total_weight) ** (-1 / 3) / solution.certainty_equivalent
    error = kept * float(total.std() / total.mean()) / 3 / len(total) ** 0.5
    assert 100 - kept == pytest.approx(LOSSES[name][3], abs=3 * math.hypot(error, 0.03))


def test_a_rule_is_read_as_it_prints():
    assert tuple(str(SpendingRule.parse(rule)) for rule in USUAL_RULES) == USUAL_RULES
    assert SpendingRule.parse(" Fixed = 4.1 % ") == SpendingRule.parse("fixed=0.041")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("fixed=4", "Write fixed=4%"),
        ("fixed", "as in fixed=4%"),
        ("4%", "one of fixed=4%"),
        ("guardrail=5%", "Did you mean 'guardrails'"),
        ("percent=-1%", "from 0% to 100%"),
        ("percent=4,5%", "point as the decimal mark"),
        ("life=3%", "takes no rate"),
    ],
)
def test_refusals(rule, message):
    with pytest.raises(InputError, match=message):
        SpendingRule.parse(rule)


def test_a_rule_needs_a_problem_with_spending():
    with pytest.raises(InputError, match="needs a problem with spending"):
        draws("life", [1], load_problem("saver"))
