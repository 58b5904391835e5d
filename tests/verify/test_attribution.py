"""The loss by period, against Merton's closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lives import ONE_ASSET, RECIPE, short_life
from markets import QUICK
from pages import parsed

import verify
from lightning_modules import train
from samegrid import Problem
from samegrid.runs.recipe import DualRecipe
from verify.attribution import period_edges

SETTINGS = {"paths": 4096, "calibration_paths": 256, "states": 0}
UNTRAINED = replace(QUICK, dual=DualRecipe(steps=0))


def merton(risk_aversion=3.0, horizon=6.0, steps=6, **sections):
    investor = {"horizon": horizon, "steps": steps, "risk_aversion": risk_aversion}
    return Problem.from_document(investor | {"market": ONE_ASSET} | sections)


@pytest.mark.parametrize("risk_aversion", [1.0, 3.0])
def test_the_loss_is_put_in_the_years_that_are_wrong(risk_aversion, tmp_path):
    """A year loses γσ²/2 times its squared error in the weight. No limit binds or is charged."""
    errors = np.array([0, -0.5, 0, 0, 1.0, 0])
    glide = pd.DataFrame({"time": range(6), "stocks": 0.045 / 0.17**2 / risk_aversion + errors})
    run = train(merton(risk_aversion), None, UNTRAINED)
    certificate = verify.certify(run, glide, settings=SETTINGS)
    found = certificate.loss_by_period
    assert found.steps == list(range(7))
    assert sum(found.shares) + found.unattributed == pytest.approx(1)
    allowed = 4 * np.array(found.standard_errors) + 1e-6
    assert (abs(found.shares - errors**2 / 1.25) < allowed).all() and allowed.max() < 0.06

    rows = parsed(certificate.report().html)["#attribution"].rows()
    assert rows["from year 4 to 5"][0] == f"{found.shares[4]:.0%}"
    certificate.save(tmp_path / "certificate.json")
    assert verify.Certificate.read(tmp_path / "certificate.json") == certificate


def test_a_life_loses_more_by_an_early_mistake():
    """With log utility and no income, a year in cash lowers each later spending alike. Three
    dates follow the first year, and one the third."""
    life = short_life(risk_aversion=1.0, cash_flows=None, spending={}, mortality=None)
    glide = pd.DataFrame({"time": range(4), "stocks": [0.0, 1.0, 0.0, 1.0]})
    run = train(life, None, RECIPE)
    found = verify.certify(run, glide, settings=SETTINGS | {"paths": 1024}).loss_by_period
    allowed = 4 * np.array(found.standard_errors) + found.unattributed + 1e-6
    assert (abs(found.shares - np.array([0.75, 0, 0.25, 0])) < allowed).all()
    assert allowed.max() < 0.1


@pytest.mark.parametrize(
    ("horizon", "steps", "length"), [(40, 40, 5), (81, 81, 10), (3, 36, 3), (1, 7, 1), (1, 50, 5)]
)
def test_periods_are_round_and_cover_the_horizon(horizon, steps, length):
    assert period_edges(merton(horizon=horizon, steps=steps)) == [*range(0, steps, length), steps]
