"""A file is marked with the oldest format that can hold it."""

import pytest
from checkout import TESTS
from markets import bundled

from samegrid import load_problem
from samegrid.runs.formats import format_of


@pytest.mark.parametrize("folder", ["format_1", "format_1_costs"])
def test_a_problem_with_nothing_new_stays_in_format_1(folder):
    assert format_of(load_problem(TESTS / folder / "problem.yaml").document()) == 1


@pytest.mark.parametrize("name", ["mandate", "us_industries", "mandate_costs", "three_predictors"])
def test_so_do_the_bundled_lump_sums(name):
    assert format_of(bundled(name).document()) == 1


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("retiree", {}),
        ("us_regimes", {}),
        ("one_asset", {"age": 60}),
        ("one_asset", {"constraints": {"changes": {0.5: {"max_weight": 0.5}}}}),
        ("one_asset_costs", {"costs": {"buy": 0.005, "sell": 0.001}}),
    ],
)
def test_any_new_key_makes_it_format_2(name, changes):
    assert format_of(bundled(name, **changes).document()) == 2
