"""What to spend and hold at an age, and how a life's certificate is shown."""

import json
import re

import pandas as pd
import pytest
import torch
from in_process import call
from lives import RECIPE, WORKER, short_life
from pages import numbers, parsed

import samegrid
import samegrid_workflows as jobs
import verify
from lightning_modules import train
from samegrid.errors import InputError

ASSET = "=stocks"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    market = {"rate": 0.01, "assets": [ASSET], "premium": [0.045], "volatility": [0.17]}
    life = short_life(market=market, **WORKER | {"wage": {"volatility": 0.1, "until": 61}})
    train(life, root := tmp_path_factory.mktemp("life") / "run", RECIPE)
    return root


@pytest.fixture(scope="module")
def run(folder):
    return samegrid.load_run(folder)


def trained(run, time, wealth, income, wage):
    state = torch.tensor([[time], [wealth], [income], [wage]], dtype=torch.float64)
    spending, weights = run.policy(state[0], state[1], state.new_zeros(1, 0), state[2], state[3])
    return spending.item(), weights.item()


def test_an_age_and_a_wealth_give_the_policys_choice_and_a_trade_list(run, folder, tmp_path):
    asked = "--age", 62.5, "--wealth", 130000, "--holdings", f"{ASSET}=20%"
    found = json.loads(
        call("weights", folder, *asked, "--json", "--out", tmp_path / "t.csv").stdout
    )
    spending, weight = trained(run, 2.0, 130000, 15000, 1.0)
    assert (found["age"], found["spending"], found["outside_training"]) == (62, spending, [])
    assert found["savings"] == pytest.approx(145000 - spending)
    (row,) = pd.read_csv(tmp_path / "t.csv").itertuples()
    assert row.asset == f"'{ASSET}"
    assert row.trade_in_money == pytest.approx(weight * (145000 - spending) - 26000)
    result = jobs.weights(run, age=62.5, wealth=130000, holdings={ASSET: 0.2})
    assert json.loads(result.to_json()) == found
    assert f"Spend {spending:,.0f} a year" in result.summary()


def test_an_income_implies_the_wage_unless_that_is_given(run):
    assert jobs.weights(run, age=61, wealth=1e5, income=44000).spending == pytest.approx(
        trained(run, 1.0, 1e5, 44000, 1.1)[0]
    )
    once = jobs.weights(run, age=61, wealth=1e5, income=44000, wage=1.0)
    assert once.spending == trained(run, 1.0, 1e5, 44000, 1.0)[0]
    assert "for this date only" in " ".join(once.summary().split())


@pytest.mark.parametrize("state", [{"wealth": 5e7}, {"wealth": 1e5, "wage": 3.0}])
def test_a_state_that_training_never_saw_is_flagged(run, state):
    assert "outside what training saw" in " ".join(jobs.weights(run, 1, **state).summary().split())


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"age": 64}, "from 60 to under 64"),
        ({"age": 61, "step": 1}, "Keep one"),
        ({"wealth": -1}, "cannot be negative"),
        ({"wealth": 0, "income": 0}, "nothing to spend"),
        ({"wealth": 0, "holdings": {}}, "above 0"),
    ],
)
def test_an_impossible_state_is_refused(run, asked, message):
    with pytest.raises(InputError, match=message):
        jobs.weights(run, **asked)


def test_the_grid_runs_over_ages_and_wealth(run):
    grid = jobs.weights_grid(run, points=3)
    assert grid["age"].tolist() == [age for age in (60, 61, 62, 63) for _ in range(3)]
    row = grid.iloc[7]
    assert (row["spending"], row[ASSET]) == trained(run, 2.0, row["wealth"], 15000, 1.0)


def test_a_lifes_certificate_is_shown_in_percent_and_money(run):
    settings = {"paths": 512, "calibration_paths": 128, "state_paths": 256, "baseline_paths": 256}
    certificate = verify.certify(run, settings=settings, tolerance={"loss_percent": 1})
    text, page = " ".join(str(certificate).split()), parsed(certificate.report().html)
    assert "ACCEPT" in text and "% of lifetime spending" in text and "bp" not in text
    low, high = numbers(text.split("the optimum spends")[1].replace(",", ""))[:2]
    assert low <= certificate.optimal_spending[0] <= certificate.optimal_spending[1] <= high
    assert f"Today it spends {certificate.start_spending:,.0f} a year" in page["#verdict"].text
    assert page["#by-age"].rows()["62"][0] == "86%"  # alive: 0.95 × 0.9
    assert page["#life"].rows()["pension"] == ["15,000 a year, from age 62"]

    ledger = certificate.ledger()
    assert ledger.columns.tolist() == [60, 61, 62, 63]
    assert ledger.to_numpy().sum() == pytest.approx(certificate.residual.mean)
    assert certificate.losses().loc["audited", "upper"] == certificate.loss_percent.upper


def test_a_rule_that_runs_out_is_shown_to_lose_everything():
    run = train(short_life(cash_flows=None, spending={}), None, {"dual": {"steps": 0}})
    settings = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}
    certificate = verify.certify(run, {"stocks": 0.0}, spending="fixed=60%", settings=settings)
    page = parsed(certificate.report().html)
    # The second draw takes what is left, and 0.95 × 0.9 of people live to the year after it.
    assert re.search("nothing to live on.*about 8[56]%, at age 62", page["#ruin"].text)
    assert page["#outlook"].rows()["Chance of living to see the savings run out"][0] == "95%"
    assert "100% of lifetime spending" in page["#loss"].text
    assert " ".join(str(certificate).split()).count("nothing to live on") == 1
