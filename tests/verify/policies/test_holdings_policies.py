"""With costs, the guards and the search cover the holdings too."""

import math
import warnings
from dataclasses import replace

import pytest
import torch
from markets import QUICK, bundled
from scipy.stats import norm

import verify
from lightning_modules import train
from samegrid import InputError, load_policy
from samegrid.reference import solve
from samegrid.runs.recipe import DualRecipe
from verify.policies.files import load_policy_file, with_rebalancing
from verify.policies.guard import GuardedPolicy

SETTINGS = verify.Settings(paths=2048, calibration_paths=256, states=0, baseline_paths=0)
UNTRAINED = replace(QUICK, dual=DualRecipe(steps=0))
MARKET = {"rate": 0, "assets": ["stock"], "premium": [0.05], "volatility": [0.2]}


def cautious(**changes):
    """Without costs the optimum holds 0.125."""
    limits = {"min_weight": 0, "max_weight": 1}
    investor = {"horizon": 20, "steps": 10, "risk_aversion": 10}
    return bundled("merton", **investor | {"market": MARKET, "constraints": limits} | changes)


@pytest.fixture(scope="module")
def run():
    return train(cautious(costs={"proportional": 0.002}, holdings=[0.125]), None, UNTRAINED)


def certified(run, policy):
    tolerance = verify.Tolerance(loss_bp=20)
    return verify.certify(run, policy, settings=SETTINGS, tolerance=tolerance)


class Band(torch.nn.Module):
    def forward(self, time, wealth, predictors, holdings):
        return holdings.clamp(0.1, 0.15)


def test_harm_that_only_remote_holdings_set_off_is_found(run):
    def doubling_up(time, wealth, predictors, holdings):
        return torch.where((holdings < 0.03) | (holdings > 0.9), 1.0, 0.125)

    # Crash in the first step, and hold only stock for 18 years: a part of E X⁻⁹, where q* < 1.
    crash = norm.logcdf((math.log(0.03 / 0.97 * 7) - 0.06) / math.sqrt(0.08))
    least = 1e4 * (crash - 9 * math.log(0.91) + 9 * 18 * (5 * 0.04 - 0.05)) / 180
    certificate = certified(run, doubling_up)
    loss = certificate.loss_bp_per_year
    assert certificate.verdict == "reject" and "holdings of stock" in certificate.warnings[-1]
    # Markov's inequality gives up log(1/α), which is 400 bp a year here.
    assert loss.lower > least - 400 and (loss.upper or math.inf) > least


def test_a_fault_at_remote_holdings_blocks_an_accept(run):
    certificate = certified(run, lambda t, x, y, held: torch.where(held < 0.04, 1.5, 0.125))
    assert certificate.verdict == "undecided"
    assert any(
        "breaks stock.max" in text and "holdings of" in text for text in certificate.warnings
    )


def test_a_policy_that_remembers_its_last_trade_is_refused(run):
    last = {}

    def rule(time, wealth, predictors, holdings):
        before = last.get(len(time), holdings)
        last[len(time)] = holdings
        return (before + holdings).clamp(0.2, 0.3) / 2

    with pytest.raises(InputError, match="has a memory"):
        certified(run, rule)


@pytest.mark.parametrize("kind", ["onnx", "pt2"])
def test_a_file_can_read_the_holdings(run, tmp_path, kind):
    path, names = tmp_path / f"band.{kind}", ["time", "wealth", "predictors", "holdings"]
    example = torch.zeros(64), torch.ones(64), torch.zeros(64, 0), torch.zeros(64, 1)
    with warnings.catch_warnings(action="ignore"):
        if kind == "onnx":
            torch.onnx.export(Band(), example, path, input_names=names, dynamo=False)
        else:
            torch.export.save(torch.export.export(Band(), example), path)
    file = load_policy_file(str(path), run.problem)
    holdings = torch.tensor([[0.0], [0.12], [0.5]], dtype=torch.float64)
    state = holdings[:, 0], 1 + holdings[:, 0], holdings[:, :0], holdings
    weights = GuardedPolicy(file, run.problem)(*state)
    assert weights[:, 0].tolist() == pytest.approx([0.1, 0.12, 0.15]) and not file.known_everywhere
    with pytest.raises(InputError, match="has no costs"):
        GuardedPolicy(file, cautious())
    with pytest.raises(InputError, match="decides for itself"):
        with_rebalancing(file, run.problem, "yearly")


def test_a_frictionless_run_is_a_policy(run, tmp_path):
    train(cautious(), tmp_path / "blind", UNTRAINED)
    file = load_policy_file(str(tmp_path / "blind"), run.problem)
    blind = load_policy(tmp_path / "blind")
    truth = solve(run.problem).evaluate(lambda t, x, y, _: blind(t, x, y)).loss_bp_per_year
    loss = certified(run, file).loss_bp_per_year
    assert file.known_everywhere and loss.lower < truth < loss.upper
    with pytest.raises(InputError, match="has the assets stock"):
        load_policy_file(str(tmp_path / "blind"), bundled("two_asset"))
