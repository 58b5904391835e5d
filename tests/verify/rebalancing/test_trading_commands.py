"""The commands of a run with costs, against the dynamic program."""

import csv
import json

import pytest
from commands import certificate_in

from samegrid import load_problem
from samegrid.reference import solve
from samegrid_cli.main import main

SMALL = ["problem.steps=6", "recipe.dual.steps=0", "recipe.selection_paths=16", "wandb.mode=off"]
SMALL += ["verify.paths=1024", "verify.calibration_paths=128", "verify.baseline_paths=0"]
COST, MIX = 0.005, 0.6


def command(*words, status=0):
    assert main(list(map(str, words))) == status


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("costs") / "run"
    command("train", "one_asset_costs", "--out", folder, *SMALL)
    (folder.parent / "mix.csv").write_text(f"stock\n{MIX}\n")
    return folder


@pytest.fixture(scope="module")
def true_losses(run):
    solution = solve(load_problem(run / "problem.yaml"), nodes=81)
    trading = {
        "always": lambda step, held: step >= 0,
        "every=4": lambda step, held: step % 4 == 0,
        "band=0.03": lambda step, held: (held - MIX).abs() >= 0.03,
        "never": lambda step, held: step == 0,
    }

    def loss(trades):
        def policy(time, wealth, predictors, holdings):
            return holdings.masked_fill(trades((6 * time[:, None]).round(), holdings), MIX)

        return solution.evaluate(policy).loss_bp_per_year

    return {rule: loss(trades) for rule, trades in trading.items()}


def test_each_rule_of_the_table_brackets_its_true_loss(run, true_losses, capsys, tmp_path):
    rules = [word for rule in true_losses for word in ("--rebalance", rule)]
    mix, out = run.parent / "mix.csv", tmp_path / "rules.csv"
    command("rebalance", run, "--policy", mix, *rules, "--json", "--out", out)
    rows = {row["rule"]: row for row in json.loads(capsys.readouterr().out)["rules"]}
    best = min(true_losses, key=lambda rule: rows[rule]["over_best_bp_per_year"]["mean"])
    for rule, truth in true_losses.items():
        assert rows[rule]["loss_bp_per_year"]["lower"] <= truth
        assert truth <= rows[rule]["loss_bp_per_year"]["upper"]
        excess = rows[rule]["over_best_bp_per_year"]
        # Four standard errors, and the reference's own error on a rule that jumps.
        assert excess["mean"] == pytest.approx(
            truth - true_losses[best], abs=4 * excess["standard_error"] + 0.05
        )
    assert rows["never"]["turnover_per_year"] == pytest.approx(MIX / (1 + COST * MIX))
    turnovers = [rows[rule]["turnover_per_year"] for rule in ("never", "every=4", "always")]
    assert turnovers[0] < turnovers[1] < turnovers[2]
    assert [row["rule"] for row in csv.DictReader(out.read_text().splitlines())] == list(rows)


def test_verify_takes_a_rule_and_its_page_shows_the_band(run, true_losses):
    mix = run.parent / "mix.csv"
    command("verify", run, "--policy", mix, "--rebalance", "band=0.03", "wandb.mode=off")
    audit = run / "audits" / "mix-band_0_03"
    loss = certificate_in(audit)["loss_bp_per_year"]
    assert loss["lower"] <= true_losses["band=0.03"] <= loss["upper"]
    page = (audit / "report.html").read_text("utf-8")
    assert "57.0% to 63.0%" in page
    assert "The ledger by asset and date" in page


def test_trades_pay_for_themselves_and_come_in_money(run, capsys, tmp_path):
    (tmp_path / "held.csv").write_text("asset,weight\nstock,90%\n")
    answers = []
    for holdings in ("stock=0.9", "stock=90%", tmp_path / "held.csv"):
        command("weights", run, "--holdings", holdings, "--wealth", 2e6, "--json")
        answers.append(json.loads(capsys.readouterr().out))
    assert answers[0] == answers[1] == answers[2]
    sale, weight = answers[0]["trades_in_money"]["stock"], answers[0]["weights"]["stock"]
    assert sale == pytest.approx(2e6 * answers[0]["trades"]["stock"])
    assert answers[0]["cost_in_money"] == pytest.approx(-COST * sale)
    assert (1.8e6 + sale) / (2e6 + COST * sale) == pytest.approx(weight)

    command("weights", run, "--holdings", f"stock={weight - 0.02}", "--json")
    assert json.loads(capsys.readouterr().out)["trades"] == {"stock": 0.0}


def test_the_grid_has_the_trades_from_the_given_holdings(run, tmp_path):
    command("weights", run, "--holdings", "stock=0.3", "--grid", tmp_path / "g.csv", "--points", 5)
    rows = list(csv.DictReader((tmp_path / "g.csv").read_text().splitlines()))
    assert len(rows) == 30
    for row in rows:
        traded = float(row["trade stock"])
        assert (0.3 + traded) / (1 - COST * abs(traded)) == pytest.approx(float(row["stock"]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["weights", "--holdings", "stok=0.3"], "Did you mean 'stock'"),
        (["weights", "--holdings", "stock=30"], "more than all the wealth"),
        (["weights", "--holdings", "stock=0.1", "stock=0.2"], "twice"),
        (["weights", "--holdings", "held.csv"], "there is no file"),
        (["verify", "--rebalance", "never"], "--policy"),
    ],
)
def test_bad_holdings_and_rules_are_refused(run, capsys, words, message):
    command(words[0], run, *words[1:], status=2)
    assert message in capsys.readouterr().err
