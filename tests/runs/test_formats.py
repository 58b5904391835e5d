"""A file is marked with the oldest format that can hold it."""

import json

import pytest
import torch
from checkout import TESTS
from markets import bundled

import verify
from lightning_modules import train
from samegrid import load_problem
from samegrid.runs.formats import format_of


@pytest.mark.parametrize("folder", ["format_1", "format_1_costs"])
def test_a_problem_with_nothing_new_stays_in_format_1(folder):
    assert format_of(load_problem(TESTS / folder / "problem.yaml").document()) == 1


@pytest.mark.parametrize("name", ["mandate", "mandate_costs", "three_predictors"])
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


def test_a_plain_run_writes_the_keys_and_the_marks_of_format_1(tmp_path):
    run = train(bundled("merton", steps=2), tmp_path)
    settings = {"paths": 256, "states": 1, "baseline_paths": 256}
    written = json.loads(verify.certify(run, settings=settings).to_json())
    stored = json.loads((TESTS / "format_1" / "certificate.json").read_text("utf-8"))
    assert written["format"] == 1 and written.keys() - stored.keys() <= {"baselines"}
    for part in (
        lambda own: own["residual"],
        lambda own: own["radius"],
        lambda own: own["states"][0],
    ):
        assert part(written).keys() == part(stored).keys()
    assert written["baselines"]["myopic"].keys() == {
        "loss_bp_per_year",
        "start_weights",
        "withheld",
    }
    assert torch.load(tmp_path / "checkpoints" / "dual.pt")["format"] == 1
