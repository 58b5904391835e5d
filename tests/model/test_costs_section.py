"""The ``costs`` and ``holdings`` of a problem."""

import re

import numpy as np
import pandas as pd
import pytest
from markets import bundled

from samegrid.errors import InputError
from samegrid.model.problem_file import check_problem

LONG = {"min_weight": 0, "max_total": 1}


def problem(**changes):
    return bundled("brown_smith_costs", **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": {"proportional": -0.001}}, "cannot be negative"),
        ({"costs": {"proportional": 20}}, "write 0.002 for 20 basis points"),
        ({"costs": {"proportional": 0.2}}, "0.002 for 0.2%"),
        ({"costs": {"proportional": "0.2%"}}, "percentages as decimals"),
        ({"costs": {"proportional": [0.01, 5, 0.01]}}, "costs.proportional of mid is 5"),
        ({"costs": {"proportional": [0.01, 0.01]}}, "costs.proportional"),
        ({"costs": {"proportional": {"tiny": 0.01}}}, "unknown asset 'tiny'"),
        ({"costs": {"proportional": 0.01, "liquidate": "later"}}, "true or false"),
        ({"costs": {"buy": 0.01}}, "costs.sell is missing"),
        ({"costs": {"liquidate": True}}, "costs.proportional is missing"),
        ({"costs": {"buy": 0.2, "sell": 0}}, "goes under costs.sell"),
        ({"costs": {"buy": 0, "sell": {"mid": 0.51}}}, "costs.sell of mid is 0.51"),
        ({"costs": {"proportional": 0.01, "fixed": 5}}, "does not model fixed"),
        ({"costs": {"buy": 0.05, "sell": 0.5}, "holdings": [2, -1, 0]}, "leaves nothing"),
        ({"costs": 0.01}, "must be a mapping with the keys proportional"),
        ({"holdings": {"smal": 0.5}}, "unknown asset 'smal'"),
        ({"holdings": {"cash": 0.5}}, "Cash is what the assets leave"),
        ({"holdings": [0.5, 0.4, 0.2]}, "add up to 1.1, which is more than all the wealth"),
        ({"holdings": {"large": 60, "mid": 40}}, "0.6 for 60%"),
        ({"holdings": [30, -30, 0]}, "short by 30 times"),
        ({"constraints": {}}, "rule out shorting"),
        ({"constraints": LONG | {"min_weight": [0, -0.1, 0]}}, "let mid be short"),
        ({"constraints": {"min_weight": 0, "max_weight": 0.34}}, "rule out borrowing"),
        ({"constraints": LONG | {"max_total": 1.0001}}, "rule out borrowing"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem(**changes)


@pytest.mark.parametrize(
    "constraints",
    [
        {"min_weight": 0, "max_weight": 1 / 3},
        {"min_weight": 0, "max_gross": 1},
        {"min_total": 1, "max_total": 1, "max_weight": 0.5},
    ],
)
def test_limits_may_rule_out_leverage_indirectly(constraints):
    assert problem(constraints=constraints).costs.proportional == (0.01,) * 3


def test_every_form_gives_the_same_problem():
    named = pd.Series({"small": 0.03, "large": 0.01, "mid": 0.02})
    forms = [[0.01, 0.02, 0.03], named, named.to_dict(), np.array([0.01, 0.02, 0.03])]
    digests = {problem(costs={"proportional": form}, holdings=form).sha256() for form in forms}
    assert len(digests) == 1


def test_a_side_replaces_the_proportional_cost_where_it_is_stated():
    own = problem(costs={"proportional": 0.002, "sell": {"small": 0.5}})
    assert (own.costs.buying, own.costs.selling) == ((0.002,) * 3, (0.002, 0.002, 0.5))
    assert problem(costs=own.costs).sha256() == own.sha256()
    every = own.document() | {"costs": {"proportional": 0.01, "buy": 0.002, "sell": 0.001}}
    assert "costs.proportional is not used" in check_problem(every).warnings[0]


def test_holdings_may_lie_outside_the_limits():
    assert problem(holdings={"large": 1.0, "mid": -0.2}).holdings == (1.0, -0.2, 0.0)


def test_a_large_cost_and_idle_holdings_are_pointed_out():
    assert "If 0.05% was meant" in problem(costs={"proportional": 0.05}).warnings()[0]
    assert "change nothing" in problem(costs=None, holdings={"mid": 0.5}).warnings()[0]


def test_liquidate_left_empty_is_pointed_out():
    document = problem().document() | {"costs": {"proportional": 0.01, "liquidate": ""}}
    checked = check_problem(document)
    assert checked.document["costs"]["liquidate"] is False
    assert checked.warnings == ["costs.liquidate has no value, so nothing is sold at the horizon."]
