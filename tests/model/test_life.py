"""The keys for cash flows: what they mean at any step, what is refused, and how they are stored."""

import copy
import io
import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from omegaconf import OmegaConf
from scipy.optimize import linprog

from samegrid import Coefficients, Market, Polyhedron, Problem, load_problem
from samegrid.errors import InputError
from samegrid.model.problem_file import check_problem
from samegrid.runs.checkpoints import stored_problem
from samegrid_workflows.setup.problem_argument import read_problem_argument

LIVES = "retiree retiree_bequest retiree_industries saver endowment cgm worker_industries".split()  # noqa: SIM905
LONG_ONLY = {"min_weight": 0, "max_total": 1}
BASE = {
    "horizon": 4,
    "steps": 4,
    "risk_aversion": 3,
    "initial_wealth": 1000,
    "age": 60,
    "market": {
        "rate": 0.01,
        "assets": ["stocks", "bonds"],
        "premium": [0.05, 0.01],
        "volatility": [0.2, 0.05],
        "correlation": [[1, 0.6], [0.6, 1]],
    },
    "constraints": LONG_ONLY,
    "cash_flows": {"pay": {"amount": 100, "follows_wage": True}},
    "spending": {"discount": 0.9},
}
TABLE = {60: 0.01, 61: 0.02, 62: 0.05, 63: 0.1, 64: 0.2}


def problem(**changes):
    return Problem.from_document(BASE | changes)


def changing(changes, **first):
    return {"constraints": LONG_ONLY | first | {"changes": changes}}


def flow(**keys):
    return {"cash_flows": {"pension": {"amount": 100} | {k.strip("_"): v for k, v in keys.items()}}}


def test_the_weights_of_utility_by_hand():
    life = problem(
        mortality=TABLE, spending={"discount": 0.9, "bequest": {"years": 2, "cushion": 50}}
    ).life
    alive = [1, 0.99, 0.99 * 0.98, 0.99 * 0.98 * 0.95, 0]
    assert life.alive == pytest.approx(alive)
    assert life.spending_weights == pytest.approx([0.9**k * alive[k] for k in range(5)])
    bequests = [0] + [2 * 0.9**k * (alive[k - 1] - alive[k]) for k in range(1, 5)]
    assert life.bequest_weights == pytest.approx(bequests)
    assert (life.bequest_years, life.bequest_cushion) == (2, 50)
    assert not problem(spending={"bequest": {"years": 0}}).life.bequest_weights.any()


def test_without_spending_only_final_wealth_counts_and_a_lump_sum_has_no_life():
    life = problem(spending=None).life
    assert not life.spends and not life.spending_weights.any()
    assert life.bequest_weights.tolist() == [0, 0, 0, 0, 1]
    assert problem(spending=None, cash_flows=None).life is None
    assert problem(spending={}, cash_flows=None).life.total_weight == 4


@pytest.mark.parametrize(
    ("grid", "alive"),
    [
        ({"horizon": 2, "steps": 4}, [1, 0.99**0.5, 0.99, 0.99 * 0.98**0.5]),
        ({"horizon": 5, "steps": 2}, [1, 0.99 * 0.98 * 0.95**0.5]),
        (
            {"horizon": 3, "steps": 3, "age": 60.25},
            [1, 0.99**0.75 * 0.98**0.25, 0.99**0.75 * 0.98 * 0.95**0.25],
        ),
        ({"horizon": 1, "steps": 1, "age": 90}, [1]),
    ],
)
def test_deaths_are_spread_within_each_year_of_age(grid, alive):
    assert problem(mortality=TABLE, **grid).life.alive == pytest.approx([*alive, 0], rel=1e-9)


@pytest.mark.parametrize("steps_a_year", [1, 3, 10, 12, 49, 52])
def test_a_birthday_is_met_whatever_the_step(steps_a_year):
    life = problem(
        steps=4 * steps_a_year,
        mortality={age: TABLE[age] for age in range(60, 64)},
        wage={"volatility": 0.1, "noise": 0.2, "until": 62},
        **flow(from_=61, until=63, follows_wage=True),
    ).life
    assert life.wage_income.nonzero()[0].tolist() == list(range(steps_a_year, 3 * steps_a_year))
    assert life.wage_volatility.nonzero()[0].tolist() == list(range(2 * steps_a_year))
    assert life.wage_noise.nonzero()[0].tolist() == list(range(1, 2 * steps_a_year + 1))
    assert life.dates[2 * steps_a_year] == 62
    assert life.alive[2 * steps_a_year] == pytest.approx(0.99 * 0.98)


def test_dates_between_steps_and_schedules():
    assert problem(**flow(from_=60.5, until=62.5)).life.fixed_income.tolist() == [0, 100, 100, 0, 0]
    assert problem(steps=48, **flow(from_=60.667)).life.fixed_income.nonzero()[0][0] == 8
    ramp = problem(steps=8, **flow(amount={62: 30, 61: 10})).life.fixed_income
    assert ramp.tolist() == [10, 10, 10, 20, 30, 30, 30, 30, 0]
    assert problem(age=None, **flow(from_=2)).life.fixed_income.tolist() == [0, 0, 100, 100, 0]


def test_an_outflow_is_paid_from_that_dates_income():
    flows = BASE["cash_flows"] | {"fees": {"amount": -30, "until": 61}}
    life = problem(cash_flows=flows, wage={"volatility": 0.1}).life
    assert (life.fixed_income + life.wage_income).tolist() == [70, 100, 100, 100, 0]
    assert life.fixed_income.min() == 0
    cancelling = {name: {"amount": x} for name, x in zip("abc", (0.3, -0.1, -0.2), strict=True)}
    assert not problem(cash_flows=cancelling).life.fixed_income.any()


def test_the_wage_has_the_stated_correlations():
    own = problem(wage={"volatility": 0.1, "correlation": {"stocks": 0.4}})
    life = own.life
    assert own.market.loadings @ life.wage_loadings / [0.2, 0.05] == pytest.approx([0.4, 0])
    assert math.hypot(*life.wage_loadings, life.wage_own_loading) == pytest.approx(1)
    assert life.has_wage_risk and not problem().life.has_wage_risk


def test_limits_change_by_date_and_keep_their_rows():
    own = problem(
        **changing(
            {
                62.5: {"min_total": None, "max_volatility": 0.1},
                61: {
                    "max_weight": {"stocks": 0.5},
                    "linear": {"beta": {"weights": [3, 1], "max": 2}},
                },
            },
            min_total=1,
        )
    )
    sets = [own.constraints_at(step) for step in range(4)]
    assert sets[0] is own.constraints and sets[1] is sets[2]
    assert {limits.names for limits in sets} == {own.constraints.names}
    assert [set(limits.lifted) for limits in sets[::3]] == [
        {"stocks.max", "beta.max", "volatility.max"},
        {"total.min"},
    ]
    assert [limits.fixed.sum() for limits in sets] == [2, 2, 2, 0]
    assert sets[3].limits[sets[3].names.index("stocks.max")] == 0.5
    for limits in sets:
        rows, ends = limits.linear, limits.limits[: len(limits.linear)]
        for name, row, end in zip(limits.names, rows, ends, strict=False):
            if name in limits.lifted:
                assert -linprog(-row, rows, ends, bounds=(None, None)).fun < end - 0.5
    unchanged = problem()
    assert unchanged.constraints_at(3) is unchanged.constraints


RISKY = {"volatility": 0.1}
FEES = {"fees": {"amount": -30, "from": 62}}
REFUSED = [
    ({"costs": {"proportional": 0.001}}, "costs cannot be combined"),
    (flow(amount=-5), "at age 60 the outflows exceed the income by 5"),
    ({"cash_flows": BASE["cash_flows"] | FEES, "wage": RISKY}, "age 62.*wage can take any level"),
    ({"initial_wealth": 0} | flow(from_=62), "nothing to live on.*before age 62"),
    ({"initial_wealth": 0, "cash_flows": None}, "nothing to live on"),
    ({"initial_wealth": -1}, "0 or more"),
    ({"initial_wealth": 0, "cash_flows": None, "spending": None}, "must be above 0"),
    ({"mortality": TABLE, "spending": None}, "mortality needs spending"),
    ({"mortality": TABLE | {63: 1.2}}, "at 63 is 1.2.*not percent"),
    ({"mortality": TABLE | {63: "1.2%"}}, "percentages as decimals"),
    ({"mortality": TABLE | {61: 1}}, "nobody lives"),
    ({"mortality": TABLE, "horizon": 8, "steps": 8}, "no entry for 65.*horizon to 5 years"),
    ({"mortality": {60: 0.01, 62: 0.01}}, "no entry for 61.*every whole age"),
    ({"mortality": TABLE, "age": None}, "no entry for 0.*add age"),
    ({"mortality": TABLE | {60.5: 0.01}}, "whole number"),
    ({"mortality": "us_2017_female", "age": None}, "Add age"),
    ({"mortality": "us_2017_femal"}, "Did you mean 'us_2017_female'"),
    ({"mortality": [0.01, 0.02]}, "must map ages"),
    ({"mortality": 0.01}, "must map ages"),
    (flow(from_=67) | {"age": None}, "never paid.*add age"),
    (flow(until=5), "never paid.*ages, from 60 to 64"),
    (flow(from_=61.2, until=61.8), "never paid"),
    (flow(amount={"60": 1, "60.0": 2}), "date 60 twice"),
    (flow(amount={"60": "50", "000": ""}), "thousands separator"),
    (flow(form=61), "Did you mean 'from'"),
    ({"cash_flows": {"amount": 5}}, "each flow's name"),
    ({"spending": ""}, "spending has no value"),
    ({"spending": {"discount": 0.02}}, "0.98 for a rate of 2%"),
    ({"spending": {"bequest": {"years": 2, "cushion": -1}}}, "0 or more"),
    ({"wage": {"volatility": 10}}, "write 0.1 for 10%"),
    ({"wage": RISKY | {"correlation": {"stocks": 20}}}, "between -1 and 1"),
    ({"wage": RISKY | {"correlation": {"stocks": 0.9}}}, "explain 126.6%"),
    ({"wage": RISKY | {"correlation": {"stock": 0.2}}}, "Did you mean 'stocks'"),
    ({"wage": RISKY, "cash_flows": None, "spending": None}, "Add such a flow"),
    ({"age": 1960}, "age in years"),
    ({"constraints": {"max_total": 1}}, "cash flows need limits that rule out shorting"),
    ({"constraints": {"min_weight": 0}}, "rule out borrowing"),
    (changing({62: {"max_total": 1.5}}), "from 62 on.*rule out borrowing"),
    (changing({62: {"max_total": None}}), "from 62 on.*rule out borrowing"),
    (changing({62: {"min_weight": {"stocks": 0}}}), "from 62 on.*let bonds be short"),
    (changing({62: {"max_total": 1}}, max_total=None), "^cash flows need.*borrowing"),
    (
        changing({61: {"min_total": 0.9}, 62: {"max_weight": 0.4}}),
        "from 62 on.*stocks.max, bonds.max, total.min",
    ),
    (changing({62: {"max_volatility": 0.01}}, min_total=1), "from 62 on.*volatility.max"),
    (changing({62: {"max_wieght": 0.4}}), "constraints.changes.62.max_wieght"),
    (changing({64: {"max_weight": 0.4}}), "never applies"),
    (changing({60 + k / 100: {} for k in range(121)}), "the limit is 120"),
    ({"steps": 2999}, "the limit is .* steps"),
    ({"cash_flows": {f"f{k}": {"amount": 1} for k in range(51)}}, "the limit is 50"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_refusals_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(BASE | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (flow(from_=2), "pension.from is 2, outside the horizon"),
        (flow(amount={0: 5, 3: 9}), "the amount never changes"),
        ({"wage": RISKY | {"until": 3}}, "the wage has no risk"),
        ({"wage": RISKY} | flow(), "no cash flow has follows_wage"),
        ({"mortality": {60: 0.7, 61: 0.75, 62: 0.8}}, "Write 0.007 for 0.7%"),
        ({"initial_wealth": None} | flow(amount=5000), "initial_wealth is 1"),
        (changing({2: {"max_weight": 0.5}}), "applies today"),
        (changing({62: {"max_weight": 60}}), "changes.62.max_weight has 60"),
        (
            changing({62: {"max_weight": {"stocks": 0.5}}}, max_weight=0.8),
            "lifts the limit on bonds",
        ),
    ],
)
def test_what_looks_misplaced_gets_one_warning(changes, message):
    (warning,) = problem(**changes).warnings()
    assert message in warning


def through_checkpoint(document):
    file = io.BytesIO()
    torch.save(document, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", LIVES)
def test_a_bundled_life_is_the_same_after_any_storage(name):
    own = load_problem(name)
    document = own.document()
    assert own.life is not None and not own.warnings()
    for stored in (
        json.loads(json.dumps(document, sort_keys=True)),
        yaml.safe_load(yaml.safe_dump(document)),
        OmegaConf.to_container(OmegaConf.create(document)),
        through_checkpoint(document),
    ):
        again = stored_problem(stored, None)
        assert again.sha256() == own.sha256()
        assert np.array_equal(again.life.wage_income, own.life.wage_income)
    assert replace(own).sha256() == copy.deepcopy(own).sha256() == own.sha256()


def test_a_lump_sum_keeps_its_released_keys():
    keys = ["horizon", "steps", "risk_aversion", "initial_wealth", "market", "constraints"]
    assert list(load_problem("mandate").document()) == keys


def test_the_bundled_table_is_the_one_in_the_retirees_file():
    retiree = load_problem("retiree")
    assert np.array_equal(
        replace(retiree, mortality="us_2017_female").life.alive, retiree.life.alive
    )
    assert replace(retiree, mortality="us_2017_male").life.alive[1] == pytest.approx(1 - 0.016013)


def overridden(name, *overrides):
    return read_problem_argument(name, [f"problem.{text}" for text in overrides]).problem()


def test_overrides_reach_every_key():
    own = overridden(
        "retiree",
        "cash_flows.pension.from=67",
        "mortality.65=0.5",
        "spending.bequest.years=3",
        "cash_flows.rent={amount: {65: 10, 69: 50}}",
        "cash_flows.rent.amount.65.5=15",
    )
    assert own.life.fixed_income[:3].tolist() == [10, 20, 20030]
    assert (own.life.alive[1], own.life.bequest_years) == (0.5, 3)
    saver = overridden(
        "saver",
        "constraints.changes.55.max_weight=0.7",
        "constraints.changes.62.5.max_weight.stocks=0.1",
        "wage.correlation.stocks=0.5",
    )
    assert [saver.constraints_at(step).limits[1] for step in (25, 32, 33)] == [0.7, 0.35, 0.1]
    assert saver.life.wage_loadings == pytest.approx([0.5])


class RisingRisk(Market):
    assets = ("stock",)

    def coefficients(self, time, predictors):
        return Coefficients(
            rate=torch.full_like(time, 0.02),
            premium=torch.full_like(time, 0.05)[:, None],
            loadings=-(0.2 + 0.01 * time)[:, None, None],
            drift=predictors,
            traded=time.new_zeros(0, 1),
            orthogonal=time.new_zeros(0, 0),
        )


def python_life():
    limits = Polyhedron.from_limits(
        ["stock"], changing({62: {"max_volatility": 0.1}})["constraints"]
    )
    keys = {key: BASE[key] for key in ("age", "cash_flows", "spending")}
    wage = RISKY | {"correlation": 0.3}
    return Problem(RisingRisk(), limits, 4, 4, 3, 0, wage=wage, mortality=TABLE, **keys)


def test_a_market_written_in_python_takes_the_keys():
    own = python_life()
    assert own.life.wage_loadings == pytest.approx([-0.3])
    assert stored_problem(through_checkpoint(own.document()), RisingRisk()).sha256() == own.sha256()
    later = overridden(f"{__file__}:PYTHON_LIFE", "cash_flows.pay.until=62")
    assert later.life.wage_income.tolist() == [100, 100, 0, 0, 0]
    with pytest.raises(InputError, match="costs cannot be combined"):
        replace(own, costs={"proportional": 0.001})


PYTHON_LIFE = python_life()


def test_from_moments_takes_series_by_date():
    own = Problem.from_moments(
        {"stocks": 0.05},
        [[0.04]],
        rate=0.01,
        horizon=3,
        steps=3,
        risk_aversion=2,
        **changing({np.int64(1): {"max_weight": pd.Series({"stocks": 0.5})}}),
        cash_flows={"gifts": {"amount": pd.Series([1.0, 2.0, 4.0])}},
        spending={},
        mortality=pd.Series([0.1, 0.2]),
    )
    assert own.life.fixed_income.tolist() == [1, 2, 4, 0]
    assert own.life.alive == pytest.approx([1, 0.9, 0.72, 0])
    assert own.constraints_at(1).document["max_weight"] == {"stocks": 0.5}


def test_checking_a_life_needs_no_torch():
    code = (
        "import sys; from samegrid.model import problem_file as file;"
        "file.check_problem(file.read_problem_file(file.problem_path('cgm'))[0]);"
        "assert not {'torch', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
