"""``samegrid stress``, judged by the reference solver in each drawn market."""

import json
import shutil

import numpy as np
import pytest
import torch
from checkout import TESTS
from commands import files_in, samegrid
from markets import QUICK, bundled, moving_volatility

import samegrid_workflows
import verify
from lightning_modules import train
from samegrid import Problem, load_policy
from samegrid.errors import Failure
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from samegrid_cli.main import main
from verify.baselines.policies import baseline_policies, holding
from verify.estimation.draws import StressTest
from verify.estimation.result import StressResult, stress_in
from verify.policies.files import load_policy_file

OFF, DRAWS = "wandb.mode=off", 3
SMALL = verify.Settings(paths=256, calibration_paths=64, states=0, baseline_paths=0)


@pytest.fixture(scope="module")
def stressed(stocks_run, tmp_path_factory):
    """A copy of the run with its stress test. Read only."""
    folder = shutil.copytree(stocks_run, tmp_path_factory.mktemp("stressed") / "stocks")
    assert main(["stress", str(folder), "--draws", str(DRAWS), OFF]) == 0
    return folder


def assert_tight_and_true(bracket, truth):
    assert bracket.lower - 1e-3 <= truth <= bracket.upper + 1e-3  # the reference's own error
    assert bracket.upper - bracket.lower <= max(1.0, 0.2 * truth)


def in_market(problem, draw):
    return Problem.from_document(problem.document() | {"market": draw.market})


def test_every_bracket_holds_the_true_loss_in_its_market(stressed):
    problem, result = load_run(stressed).problem, StressResult.read(stressed / "stress.json")
    policies = baseline_policies(problem) | {"trained": load_policy(stressed)}
    assert len({draw.market["premium"][0] for draw in result.draws}) == DRAWS
    for draw in result.draws:
        solution = solve(in_market(problem, draw))
        for name, bracket in (draw.baselines | {"trained": draw.loss_bp_per_year}).items():
            assert_tight_and_true(bracket, solution.evaluate(policies[name]).loss_bp_per_year)
        today = 0, [problem.market.start]
        optimum = solution.weights(*today).item()
        assert draw.optimal_weights["stocks"] == pytest.approx(optimum, abs=0.01)
        rows = zip(problem.constraints.names, solution.active(*today)[0], strict=True)
        assert draw.binding == [name for name, active in rows if active]
    largest = max(draw.loss_bp_per_year.upper for draw in result.draws)
    assert result.loss_bp_per_year.at_most == result.calibration.factor * largest
    assert sum(result.sensitivity.values()) == pytest.approx(1)


def test_a_users_mix_is_stressed_in_the_same_markets_and_kept_apart(stressed, tmp_path, command):
    folder = shutil.copytree(stressed, tmp_path / "run")
    (mix := tmp_path / "mix.csv").write_text("stocks\n0.6\n")
    printed = command("stress", folder, "--policy", mix, "--draws", 1, OFF)
    assert "mix.csv under estimation error" in printed.out
    assert "too few to speak of 90%" in printed.err
    own, problem = StressResult.read(folder / "stress.json"), load_run(folder).problem

    def certified():
        return verify.certify(folder, load_policy_file(str(mix), problem), settings=SMALL)

    assert stress_in(folder, verify.certify(folder, settings=SMALL)) == own
    draw = stress_in(folder, certified()).draws[0]
    assert draw.market == own.draws[0].market
    policy = holding(problem, torch.tensor([0.6], dtype=torch.float64))
    truth = solve(in_market(problem, draw)).evaluate(policy).loss_bp_per_year
    assert_tight_and_true(draw.loss_bp_per_year, truth)
    mix.write_text("stocks\n0.5\n")
    assert stress_in(folder, certified()) is None


def test_an_interrupted_test_resumes_to_the_same_result(
    stocks_run, stressed, tmp_path, command, monkeypatch
):
    made, before = [], files_in(stocks_run)
    draws = StressResult.read(stressed / "stress.json").draws

    def interrupted_once(test, index):
        made.append(index)
        if made == [0, 1, 2]:
            raise KeyboardInterrupt
        return draws[index]  # the test on two ranks shows that a draw comes out the same again

    monkeypatch.setattr(StressTest, "draw", interrupted_once)
    arguments = "stress", stocks_run, "--out", tmp_path, "--draws", DRAWS, OFF
    with pytest.raises(KeyboardInterrupt):
        command(*arguments)
    next(tmp_path.glob("*.unfinished/00000.json")).write_text('{"index": 0, "mar')
    command(*arguments)
    command(*arguments)
    assert made == [0, 1, 2, 0, 2]
    assert (tmp_path / "stress.json").read_bytes() == (stressed / "stress.json").read_bytes()
    assert not list(tmp_path.glob("*.unfinished"))
    assert files_in(stocks_run) == before

    published = (tmp_path / "stress.json").read_bytes()
    command("stress", stocks_run, "--out", tmp_path, "--draws", 1, "--years", 30, OFF)
    assert made[5:] == [0]
    assert (tmp_path / "audits" / "earlier" / "stress.json").read_bytes() == published


def test_python_gives_the_commands_result_and_writes_nothing(stressed, command, tmp_path):
    before = files_in(stressed)
    result = samegrid_workflows.stress(load_run(stressed), draws=1)
    assert files_in(stressed) == before
    assert result.draws == StressResult.read(stressed / "stress.json").draws[:1]
    shutil.copy(stressed / "stress.json", tmp_path)
    assert result.summary() in command("stress", stressed, "--out", tmp_path, "--draws", 1, OFF).out
    assert result.to_json() == (tmp_path / "stress.json").read_text()
    assert "too few" in repr(result) and "too few" in result._repr_html_()


def assert_same_losses(folder, other):
    def figures(root):
        draws = json.loads((root / "stress.json").read_text())["draws"]
        return [end for draw in draws for end in draw["loss_bp_per_year"].values()]

    assert figures(folder) == pytest.approx(figures(other), rel=1e-8)


def test_two_ranks_give_the_same_draws_and_log_them_once(stocks_run, stressed, tmp_path):
    options = "--draws", DRAWS, "--out", tmp_path, "trainer.devices=2", "wandb.mode=offline"
    assert samegrid("stress", stocks_run, *options).stdout.count("Written to") == 1
    assert_same_losses(tmp_path, stressed)
    (log,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert all(key in log.read_bytes() for key in (b"stress/policy/at_most", b"stress_draws"))


def test_a_released_run_is_stressed_and_its_report_brought_up_to_date(tmp_path, command):
    folder = shutil.copytree(TESTS / "format_1", tmp_path / "run")
    certificate = (folder / "certificate.json").read_bytes()
    command("stress", folder, "--years", 40, "--draws", 1, "verify.paths=512", OFF)
    assert "plausible markets" in (folder / "report.html").read_text("utf-8")
    assert (folder / "certificate.json").read_bytes() == certificate


def test_a_limit_on_risk_keeps_the_covariance_that_it_is_set_in(tmp_path, command):
    problem = bundled("merton", steps=2, risk_aversion=1, constraints={"max_volatility": 0.1})
    train(problem, tmp_path / "run", QUICK)
    command("stress", tmp_path / "run", "--years", 10, "--draws", 1, OFF)
    (draw,) = StressResult.read(tmp_path / "run" / "stress.json").draws
    assert draw.market["volatility"] == problem.document()["market"]["volatility"]
    assert draw.binding == ["volatility.max"]
    # At the cap, each market's optimum is its own Σ⁻¹b, scaled to a volatility of 0.1.
    fitted, drawn = (
        problem.market.inverse_loadings @ premium
        for premium in (problem.market.premium, draw.market["premium"])
    )
    truth = 1e4 * 0.1 * (np.linalg.norm(drawn) - drawn @ fitted / np.linalg.norm(fitted))
    assert_tight_and_true(draw.loss_bp_per_year, truth)


def test_a_market_with_no_dual_counts_as_an_unbounded_loss(
    stocks_run, tmp_path, command, monkeypatch
):
    def diverging(*_):
        raise Failure("training the dual diverged.")

    monkeypatch.setattr("samegrid_workflows.stress_test.job.retrain", diverging)
    printed = command("stress", stocks_run, "--out", tmp_path, "--draws", 2, OFF)
    assert "no upper bound in 2 of 2 markets" in printed.err
    assert StressResult.read(tmp_path / "stress.json").loss_bp_per_year.at_most is None


def test_what_cannot_be_stressed_is_refused_with_the_fix(stocks_run, tmp_path, command):
    train(bundled("merton"), tmp_path / "typed", QUICK)
    train(moving_volatility, tmp_path / "python", type(QUICK)({"steps": 0}, {"steps": 0}, 16))
    (tmp_path / "short.csv").write_text("stocks\n-0.5\n")
    for arguments, message in (
        ([tmp_path / "typed"], "--years N"),
        ([tmp_path / "typed", "--years", "many"], "--years must be a number"),
        ([tmp_path / "python", "--years", 50], "written in Python"),
        ([stocks_run, "--draws", 0], "--draws must be"),
        ([stocks_run, "tolerance.loss_bp=1"], "no verdict"),
        ([stocks_run, "--policy", tmp_path / "short.csv"], "stocks.min"),
    ):
        refused = command("stress", *arguments, "--out", tmp_path / "out", OFF, status=2)
        assert message in refused.err
        assert not (tmp_path / "out").exists()
