"""Users' rules on a life: their forms, their guards, their brackets and ruin."""

import json
import math
import os
import warnings
from statistics import NormalDist

import pandas as pd
import pytest
import torch
from markets import bundled
from small_lives import MIX, SMALL, exact, named, short_life, sixty, small_life

import verify
from samegrid import InputError
from samegrid.kinds.cash_flows.household import Household
from samegrid.model.state import State
from verify.policies.examination import screen_spending_rules
from verify.policies.forms import as_policy
from verify.policies.guard import GuardedPolicy
from verify.policies.identity import policy_identity
from verify.policies.ruin import find_ruin


def certified(life, policy=MIX, **options):
    return verify.certify(small_life(life), policy, settings=SMALL, **options)


def asked(policy, problem, step=0, **options):
    """The guarded policy's spending and first weight, with today's wealth at that date."""
    state = State(problem, step, problem.start(1))
    guard = GuardedPolicy(as_policy(policy, problem, **options), problem)
    spending, weights = guard(*Household.starting_at(state).policy_arguments(state))
    return float(spending), float(weights[0, 0])


@pytest.mark.parametrize(("life", "rule"), [("pension", "fixed=30%"), ("no_pension", "life")])
def test_a_named_rules_bracket_holds_its_exact_loss(life, rule):
    loss = certified(life, spending=rule).loss_percent
    truth = exact(life).evaluate(named(life, rule)).loss_percent
    assert loss.lower <= truth <= loss.upper < 1.25 * loss.lower


def test_code_is_bracketed_and_its_loss_is_split():
    rule, trained = named("pension", "percent=10%"), small_life("pension").policy
    certificate = certified("pension", rule)
    loss, split = certificate.loss_percent, certificate.loss_split
    assert loss.lower <= exact("pension").evaluate(rule).loss_percent <= loss.upper

    def weights_alone(time, wealth, predictors, income, wage):
        return trained(time, wealth, predictors, income, wage)[0], sixty(wealth)

    weights = split["weights"]
    truth = exact("pension").evaluate(weights_alone).loss_percent
    assert abs(weights.mean - truth) < 4 * weights.standard_error + 0.005
    assert loss.lower < weights.mean + split["spending"].mean < loss.upper


def test_ruin_has_its_chance_and_age():
    """Drawing 60,000 twice leaves nothing for the third year unless the first one gains 50%."""
    problem = small_life("no_pension").problem
    certificate = certified("no_pension", {"stocks": 1.0}, spending="fixed=60%")
    assert (certificate.ruin.earliest_age, certificate.ruin.median_age) == (67, 67)
    kept = 1 - NormalDist(0.055 - 0.17**2 / 2, 0.17).cdf(math.log(1.5))
    alive = problem.life.alive
    chance = (1 - kept) * alive[2] + kept * alive[3]  # those nearly always fail a year later
    assert abs(certificate.ruin.chance - chance) < 4 * certificate.ruin.standard_error + 1e-4


def test_ruin_that_no_plain_path_meets_still_loses_everything(tmp_path):
    tolerance = {"loss_percent": 99.9}
    certificate = certified("no_pension", spending="fixed=12%", tolerance=tolerance)
    assert exact("no_pension").evaluate(named("no_pension", "fixed=12%")).loss_percent == 100
    assert (certificate.loss_percent.lower, certificate.loss_percent.upper) == (100, 100)
    assert 0 < certificate.ruin.chance < 1e-9 and certificate.verdict == "reject"
    assert "loses 100%" in certificate.warnings[0] and "age 68" in certificate.warnings[0]
    assert certificate.optimal_certainty_equivalent.upper is not None
    assert json.loads(certificate.to_json())["residual"]["mean"] is None
    (tmp_path / "kept.json").write_text(certificate.to_json())
    assert verify.Certificate.read(tmp_path / "kept.json").ruin == certificate.ruin


def test_enough_cash_rules_ruin_out():
    def rule(wealth):
        return wealth.clamp(max=12_000.0), sixty(wealth) / 6

    certificate, truth = certified("no_pension", rule), exact("no_pension").evaluate(rule)
    assert certificate.ruin is None
    assert certificate.loss_percent.lower <= truth.loss_percent <= certificate.loss_percent.upper


def ruin_of(problem, weights, rule):
    return find_ruin(GuardedPolicy(as_policy(weights, problem, spending=rule), problem), seed=0)


def test_only_spending_everything_ruins_a_bequest_without_a_cushion():
    problem = short_life("pension", spending={"bequest": {"years": 2.0}})
    ruin = ruin_of(problem, MIX, "annuity=3%")
    assert (ruin.cause, ruin.median_age) == ("bequest", 69)
    assert abs(ruin.chance - problem.life.alive[3]) < 4 * ruin.standard_error
    # In a crash these savings are lost in the rounding of the pension, and yet they are not 0.
    assert ruin_of(problem, {"stocks": 1.0}, "percent=5%") is None


def test_a_rare_ruin_has_the_chance_of_its_normal_tail():
    problem = short_life("no_pension", steps=3, horizon=3.0)
    ruin = ruin_of(problem, {"stocks": 1.0}, "fixed=22%")  # unless 78,000 falls to 22,000
    tail = NormalDist(0.055 - 0.17**2 / 2, 0.17).cdf(math.log(22 / 78)) * problem.life.alive[2]
    assert ruin.standard_error < 0.1 * tail and abs(ruin.chance - tail) < 4 * ruin.standard_error


def test_a_table_of_scenarios_ruins_only_what_its_worst_rows_exhaust():
    rows = [[-0.5, 0.3], [0.3, -0.6], *([0.1 + i / 999, 0.1 - i / 700] for i in range(200))]
    market = {"rate": 0.0, "assets": ["a", "b"], "scenarios": rows}
    limits, kept = {"min_weight": 0, "max_total": 1}, math.exp(-0.5)
    problem = short_life("no_pension", market=market, constraints=limits, steps=8, horizon=8.0)
    highest = 100 / sum(kept**-year for year in range(7))
    assert ruin_of(problem, [1.0, 0.0], f"fixed={1.001 * highest}%").earliest_age == 72
    assert ruin_of(problem, [1.0, 0.0], f"fixed={0.999 * highest}%") is None


def test_cash_is_not_safe_if_its_rate_moves():
    rate = {"name": "rate", "mean": 0.01, "mean_reversion": 0.2, "volatility": 0.01, "start": 0.01}
    market = {"rate": 0.01, "assets": ["stocks"], "premium": [0.045], "volatility": [0.17]}
    for slope in (0.0, 1.0):
        predictor = rate | {"correlation": [0.0], "slope": [0.0], "rate_slope": slope}
        problem = short_life("no_pension", market=market | {"predictors": [predictor]})
        assert (ruin_of(problem, [0.0], "fixed=10%") is not None) == bool(slope)


def test_guardrails_in_code_are_asked_only_at_states_that_they_can_reach():
    def rule(time, wealth, income, last_spending):
        last = last_spending - income
        change = 0.1 * ((last < 0.16 * wealth).double() - (last > 0.24 * wealth).double())
        return income + torch.where(time > 0, last * (1 + change), 0.2 * wealth)

    coded, by_name = (certified("pension", spending=r) for r in (rule, "guardrails=20%"))
    assert coded.loss_percent.lower < by_name.loss_percent.upper, coded.warnings
    assert by_name.loss_percent.lower < coded.loss_percent.upper < 1.3 * coded.loss_percent.lower


def test_an_income_too_low_for_any_sample_withholds_the_bound():
    problem = short_life("pension", risk_aversion=10.0, cash_flows={"pension": {"amount": 10.0}})
    guards = [
        GuardedPolicy(as_policy(MIX, problem, spending=rule), problem)
        for rule in ("fixed=10%", "percent=10%")
    ]
    fixed, percent = screen_spending_rules(guards, verify.Settings(), 0)
    assert "only 10 a year" in fixed.withheld and percent.withheld is None


def pole(wealth):
    return (wealth - 300_000).abs().minimum(wealth) / 5


def stops_when_rich(wealth):
    return torch.where(wealth > 1e7, 0.0, wealth / 5)


def fails_after_a_lean_year(time, wealth, last_spending):
    return torch.where((time > 0) & (last_spending < 3000), torch.nan, wealth / 5)


@pytest.mark.parametrize("rule", [pole, stops_when_rich, fails_after_a_lean_year])
def test_harm_in_a_remote_state_leaves_no_small_bound(rule):
    loss = certified("no_pension", spending=rule).loss_percent
    assert loss.upper in (None, 100)


def test_spending_with_a_memory_is_refused():
    last = {}

    def smoothed(time, wealth):
        date = float(time[0])
        last[date] = float(wealth.mean())
        return wealth / 5 + last.get(date - 1, 0.0) / 100

    with pytest.raises(InputError, match="memory"):
        certified("pension", spending=smoothed)


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        (lambda welth: None, "Did you mean 'wealth'"),
        (lambda cash, income, wage: None, "asks for 'cash'"),
        (lambda wealth: (-wealth, sixty(wealth)), "negative"),
        (lambda wealth: (wealth, 2 * sixty(wealth)), "breaks"),
        (lambda wealth: (wealth.repeat(2), sixty(wealth)), "spending shaped"),
    ],
)
def test_a_faulty_rule_is_refused_with_the_cause(policy, complaint):
    with pytest.raises(InputError, match=complaint):
        asked(policy, small_life("pension").problem)


def test_what_is_not_given_is_the_trained_policys():
    run = small_life("pension")
    problem, options = run.problem, {"trained": run.policy}
    spending, weight = asked(run, problem, **options)
    assert asked(MIX, problem, **options) == (spending, 0.6)
    assert asked(lambda t, w, y: sixty(w), problem, **options) == (spending, 0.6)
    assert asked(None, problem, spending="fixed=4%", **options) == (24_000, weight)
    assert asked(lambda age, income: (income + age, None), problem, **options) == (20_065, weight)


def test_a_smoothed_rule_remembers_its_draw_beside_a_risky_income():
    problem = bundled("cgm", initial_wealth=100_000.0)
    guard = GuardedPolicy(as_policy(MIX, problem, spending="smoothed=5%"), problem)
    state = State.today(problem, 1)
    household = Household.starting_at(state)
    choice = household.act(state, guard(*household.policy_arguments(state)))
    shocks = torch.zeros(1, 1).double(), torch.ones(1, 2).double()
    later = household.after(state, choice, shocks)
    spending, _ = guard(*later.policy_arguments(State(problem, 1, state.predictors)))
    assert float(spending - later.income) == pytest.approx(4000 + 0.01 * float(later.wealth))


def test_a_glide_path_goes_by_age_or_by_years_to_retirement(tmp_path):
    problem, options = bundled("cgm"), {"spending": "life"}
    (tmp_path / "ages.csv").write_text("Age,stocks\n25,90%\n56,50%\n66,30%\n")
    countdown = pd.DataFrame({"years to retirement": [40, 10, 0], "stocks": [0.9, 0.5, 0.3]})
    by_index = pd.DataFrame({"stocks": [0.9, 0.5, 0.3]}, pd.Index([10, 56, 66], name="age"))
    for table in (tmp_path / "ages.csv", countdown, by_index):
        weights = [asked(table, problem, age - 20, **options)[1] for age in (20, 55, 56, 65, 66)]
        assert weights == [0.9, 0.9, 0.5, 0.5, 0.3]
    with pytest.raises(InputError, match="Add age"):
        as_policy(
            by_index,
            bundled(
                "saver",
                age=None,
                cash_flows={"pay": {"amount": 1.0}},
                wage=None,
                constraints={"min_weight": 0, "max_total": 1},
            ),
        )


class Exportable(torch.nn.Module):
    def forward(self, last_spending, wealth):
        return wealth / 5 + last_spending / 10, sixty(wealth)


@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_a_graph_asks_by_name_and_may_spend(tmp_path, suffix):
    path, example = tmp_path / f"rule.{suffix}", (torch.ones(64), torch.ones(64))
    if suffix == "pt2":
        torch.export.save(torch.export.export(Exportable(), example), path)
    else:
        pytest.importorskip("onnxruntime")
        names = ["last_spending", "wealth"]
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(Exportable(), example, path, input_names=names, dynamo=False)
    assert asked(path, small_life("pension").problem) == pytest.approx((20_000, 0.6))


def test_the_identity_covers_the_spending_and_what_it_reads(monkeypatch):
    run = small_life("pension")

    def identity(policy, spending=None):
        file = as_policy(policy, run.problem, spending=spending, trained=run.policy)
        return policy_identity(run, file)["policy_sha256"]

    rules = None, "fixed=4%", "fixed=4.1%", "percent=4%"
    assert len({identity(MIX, rule) for rule in rules} | {identity(None, "fixed=4%")}) == 5
    assert identity(MIX, "fixed=4%") == identity(MIX, "fixed=0.04")

    def rule(last_spending):
        return last_spending * float(os.environ["SAMEGRID_TEST_FACTOR"])

    digests = set()
    for factor in "12":
        monkeypatch.setenv("SAMEGRID_TEST_FACTOR", factor)
        digests.add(identity(MIX, rule))
    assert len(digests) == 2
