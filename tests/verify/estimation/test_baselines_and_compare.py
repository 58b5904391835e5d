"""The baselines of a certificate and the difference between optima, against the reference."""

import json
import math

import pytest
from markets import QUICK, bundled

import verify
from lightning_modules import train
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from verify.baselines.policies import baseline_policies


def test_a_certificate_brackets_each_baseline_inside_its_error_budget(stocks_run, tmp_path):
    certificate = verify.certify(stocks_run, settings=verify.Settings(paths=4096, states=2))
    problem = load_run(stocks_run).problem
    solution = solve(problem)
    for name, policy in baseline_policies(problem).items():
        loss = certificate.baselines[name].loss_bp_per_year
        truth = solution.evaluate(policy).loss_bp_per_year
        assert loss.lower <= truth <= loss.upper < 1.25 * truth
    budget = certificate.provenance["error_budget"]
    assert budget["baselines"] > 0
    assert sum(budget.values()) == pytest.approx(1 - certificate.confidence)
    (tmp_path / "certificate.json").write_text(certificate.to_json())
    assert verify.Certificate.read(tmp_path / "certificate.json").baselines == certificate.baselines


def test_compare_brackets_what_a_limit_takes(stocks_run, tmp_path, command):
    limits = {"min_weight": 0, "max_weight": 0.3}
    capped, free = bundled("us_stocks", horizon=3, steps=6, constraints=limits), stocks_run
    train(capped, tmp_path / "cap=0.3", QUICK)
    arguments = "compare", free, tmp_path / "cap=0.3", "verify.paths=4096"
    second = json.loads(command(*arguments, "--json").out)["runs"][1]
    ratio = solve(load_run(free).problem).certainty_equivalent / solve(capped).certainty_equivalent
    lower, upper = second["given_up_bp_per_year"].values()
    assert 1 < lower <= 1e4 * math.log(ratio) / 3 <= upper < lower + 0.5
    assert second["differs_in"] == ["constraints.max_weight"]
    assert f"{math.floor(100 * lower) / 100:.2f} to " in command(*arguments).out


def test_compare_refuses_what_has_no_common_scale(stocks_run, tmp_path, command):
    train(bundled("merton", horizon=3, risk_aversion=2), tmp_path / "bolder", QUICK)
    for others, message in (
        ([tmp_path / "bolder"], "risk_aversion is 5 in"),
        ([], "2 to 100 run folders"),
        ([stocks_run], "named twice"),
        ([tmp_path / "absent"], "no such folder"),
    ):
        assert message in command("compare", stocks_run, *others, status=2).err
