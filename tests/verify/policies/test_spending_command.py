"""``samegrid spending``: the rules side by side."""

import json

import pytest
from small_lives import MIX, SMALL, exact, named, small_life

import samegrid_workflows as jobs
import verify
from samegrid import InputError
from samegrid_cli.main import main


def test_a_rule_at_its_best_rate_is_near_the_exact_best(tmp_path, capsys):
    small_life("pension").save(tmp_path / "run")
    (tmp_path / "mix.csv").write_text("stocks\n60%\n")
    flags = ["--policy", str(tmp_path / "mix.csv"), "--spending", "fixed=15%", "--json"]
    assert main(["spending", str(tmp_path / "run"), *flags, "verify.paths=1024"]) == 0
    asked, best, trained = json.loads(capsys.readouterr().out)["rules"]
    assert [row["best_rate"] for row in (asked, best, trained)] == [False, True, False]
    assert (asked["start_spending"], trained["rule"]) == (35_000, "trained spending")

    def truth(rule):
        return exact("pension").evaluate(named("pension", rule)).loss_percent

    for row in (asked, best):
        assert row["loss_percent"]["lower"] <= truth(row["rule"]) <= row["loss_percent"]["upper"]
    assert truth(best["rule"]) < min(truth(f"fixed={rate}%") for rate in (23, 26, 29)) + 0.02


def test_a_rule_that_can_end_in_ruin_is_given_a_rate_that_cannot():
    result = jobs.spending(small_life("no_pension"), MIX, rules="fixed=30%", settings=SMALL)
    asked, best, _ = result.rules
    assert asked.ruin and asked.loss_percent.lower == 100 and "loses 100%" in result.summary()
    # After three total losses of the stocks, 40% of the savings is left each time.
    kept = 0.4 * 1.01005
    highest = 100 * kept**3 / (kept + kept**2 + kept**3)
    assert 0.9 * highest < float(best.rule[6:-1]) < highest
    assert best.ruin is None and best.loss_percent.upper < 100


def test_a_problem_without_spending_is_refused(tiny_run):
    with pytest.raises(InputError, match="with spending"):
        jobs.spending(tiny_run)
    with pytest.raises(InputError, match="with spending"):
        verify.certify(tiny_run, spending="life")
