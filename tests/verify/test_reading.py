"""A stored certificate opens whole, and a damaged one is refused by its key."""

import json
import math
import re
from functools import reduce
from operator import getitem

import pytest
import torch
from checkout import TESTS
from markets import bundled

import verify
from lightning_modules import train
from samegrid import InputError

ABSENT = object()


def stored(folder="format_1"):
    return json.loads((TESTS / folder / "certificate.json").read_text("utf-8"))


@pytest.mark.parametrize("folder", ["format_1", "format_1_costs"])
def test_a_stored_certificate_loses_nothing(folder):
    certificate = verify.Certificate.read(TESTS / folder / "certificate.json")
    assert json.loads(certificate.to_json()) == stored(folder)


def test_estimates_that_overflowed_are_null_and_still_open(tmp_path):
    run = train(bundled("merton", steps=1, constraints={}, risk_aversion=50))
    settings = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}
    ruinous = verify.certify(run, lambda t, x, y: torch.full((len(t), 5), 30.0), settings=settings)
    ruinous.save(tmp_path / "certificate.json")
    opened = verify.Certificate.read(tmp_path / "certificate.json")
    assert (opened.residual.mean, opened.residual.separate.mean) == (None, None)
    assert opened.to_json() == ruinous.to_json()


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["confidence"], None, "confidence must be a finite number, and is null"),
        (["confidence"], True, "confidence must be a finite number, and is true"),
        (["format"], math.nan, "format must be a whole number, and is NaN"),
        (["loss_bp_per_year", "upper"], math.nan, "upper must be a finite number, and is NaN"),
        (["radius", "covariance"], -math.inf, "radius.covariance must be a finite number"),
        (["residual", "fenchel"], math.nan, "residual.fenchel must be a finite number"),
        (["residual", "mean"], None, "residual.mean must be a number beside residual.upper"),
        (["residual", "rounding_allowance"], None, "rounding_allowance must be a finite number"),
        (["residual", "upper"], ABSENT, "residual.upper is missing"),
        (["states", 1, "step"], None, "states[1].step must be a whole number, and is null"),
        (["states", 0, "predictors", 0], None, "states[0].predictors[0] must be a finite number"),
        (["start_weights"], {"a": None}, "start_weights.a must be a finite number, and is null"),
        (["provenance", "y"], math.nan, "provenance.y holds NaN or infinity"),
        (["loss_bp_per_year"], None, "loss_bp_per_year must be a mapping, and is null"),
        (["warnings"], "none", 'warnings must be a list, and is "none"'),
        (["verdict"], "fine", "verdict must be one of accept, reject, undecided"),
        (["confidence"], 10**400, "is damaged"),
    ],
    ids=lambda part: str(part)[:24] if isinstance(part, list) else "",
)
def test_damage_is_named(tmp_path, keys, value, message):
    content = stored()
    parent = reduce(getitem, keys[:-1], content)
    parent[keys[-1]] = value
    if value is ABSENT:
        del parent[keys[-1]]
    (tmp_path / "certificate.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=re.escape(message)):
        verify.Certificate.read(tmp_path / "certificate.json")
