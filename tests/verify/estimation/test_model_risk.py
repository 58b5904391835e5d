"""A policy under other models of its history, against exact answers in each."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from lives import NO_LEVERAGE, THREE_ASSETS
from markets import QUICK
from mixtures import TWO_REGIMES, problem_in, regime_run
from scipy.optimize import minimize_scalar

import samegrid
import samegrid_workflows
import verify
from lightning_modules import train
from samegrid import InputError, Problem
from samegrid_cli.main import main
from verify.policies.files import run_policy
from verify.policies.guard import GuardedPolicy

SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}
BRIEF = {"dual": {"steps": 40, "paths": 64, "width": 8}, "selection_paths": 64}
GAMMA = 4


@pytest.fixture(scope="module")
def history():
    """Quarters, in calm and wild spells."""
    wild = np.arange(160) % 40 >= 28
    returns = np.random.default_rng(0).normal(np.where(wild, -0.03, 0.035), 0.04 + 0.1 * wild)
    return pd.DataFrame({"fund": np.expm1(returns)}, pd.date_range("1980", periods=160, freq="QE"))


@pytest.fixture
def run(history, tmp_path):
    problem = samegrid.fit(history, rate=0.02, horizon=0.25, steps=1, risk_aversion=GAMMA)
    return train(problem, tmp_path / "run", QUICK)


def one_step_loss(weight, log_returns, chances):
    def log_equivalent(held):
        return np.log(chances @ (1 + held * np.expm1(log_returns)) ** (1 - GAMMA)) / (1 - GAMMA)

    best = minimize_scalar(lambda held: -log_equivalent(held), bounds=(0, 1), method="bounded")
    return 4e4 * (-best.fun - log_equivalent(weight))


def test_each_bracket_holds_the_exact_loss_and_is_shown_for_that_policy_alone(run, history):
    options = {"rate": 0.02, "settings": {"paths": 4096}, "recipe": BRIEF}
    result = samegrid_workflows.model_risk(run, history, [0.9], run.folder, **options)
    plain, market = (result.models[model].market for model in ("gaussian", "regimes"))
    variance = plain["volatility"][0] ** 2
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)
    outcomes = [
        (own["premium"][0] - own["volatility"][0] ** 2 / 2) / 4 + own["volatility"][0] / 2 * nodes
        for own in market["regimes"].values()
    ]
    chances = np.outer([market["start"][name] for name in market["regimes"]], shares / shares.sum())
    truths = {
        "gaussian": 5e3 * GAMMA * variance * (0.9 - plain["premium"][0] / GAMMA / variance) ** 2,
        "regimes": one_step_loss(0.9, np.ravel(outcomes), chances.ravel()),
        "resampled": one_step_loss(0.9, np.log1p(history["fund"]) - 0.005, np.full(160, 1 / 160)),
    }
    for model, truth in truths.items():
        loss = result.models[model].loss_bp_per_year
        assert 0.7 * truth < loss.lower <= truth <= loss.upper < 1.3 * truth
    assert json.loads(result.written[0].read_text())["format"] == 2

    certificate = verify.certify(run, [0.9], settings=SMALL)
    certificate.save_report(run.folder.parent / "page.html")
    assert "under the regime fit" in " ".join(str(certificate).split())
    assert "resampled history" in (run.folder.parent / "page.html").read_text("utf-8")
    assert "Model risk" not in str(verify.certify(run, [0.8], settings=SMALL))


def test_a_model_that_cannot_serve_is_withheld_with_the_reason(run, history, tmp_path, capsys):
    limits = samegrid.Polyhedron.from_limits(["fund"], {"max_total": 2})
    levered = train(replace(run.problem, constraints=limits), tmp_path / "levered", QUICK)
    history.rename(columns={"fund": "other"}).to_csv(path := tmp_path / "history.csv")
    words = ["model-risk", str(levered.folder), str(path), "verify.paths=256", "--rate", "0.02"]
    assert main(words) == 0
    assert "other, is taken for fund" in capsys.readouterr().err
    models = json.loads((levered.folder / "model_risk.json").read_text())["models"]
    assert models["gaussian"]["loss_bp_per_year"]["upper"] < 0.01
    for model in ("regimes", "resampled"):
        assert models[model]["loss_bp_per_year"] is None and "short" in models[model]["withheld"]
    with pytest.raises(InputError, match="Choose the run's with `columns`"):
        samegrid_workflows.model_risk(run, history.assign(more=history["fund"] ** 2), rate=0.02)


def test_assets_and_predictors_are_matched_by_name():
    own = problem_in(THREE_ASSETS, constraints=NO_LEVERAGE, steps=2)
    run, order, (entry,) = train(own, None, QUICK), [1, 2, 0], THREE_ASSETS["predictors"]

    def turned(section, *keys):
        return section | {key: [section[key][place] for place in order] for key in keys}

    noise = entry | {"name": "noise", "correlation": [0, 0, 0]}
    market = turned(THREE_ASSETS, "assets", "premium", "volatility") | {
        "correlation": np.array(THREE_ASSETS["correlation"])[np.ix_(order, order)].tolist(),
        "predictors": [noise, turned(entry, "correlation", "slope")],
    }
    other = problem_in(market, steps=2)
    time, states = torch.zeros(3).double(), torch.tensor([[9, -0.5], [9, 0], [9, 0.4]]).double()
    moved = GuardedPolicy(run_policy(run, other, "own"), other)(time, time + 1, states)
    assert torch.allclose(moved, run.policy(time, time + 1, states[:, 1:])[:, order])
    with pytest.raises(InputError, match="reads the predictors yield, and this market has noise"):
        run_policy(run, problem_in(market | {"predictors": [noise]}), "own")


def test_a_regime_policy_needs_its_filter_and_no_summary_advises_stress():
    run = regime_run()
    document = run.problem.document()
    plain = {"rate": 0.02, "assets": ["stocks"], "premium": [0.05], "volatility": [0.2]}
    with pytest.raises(InputError, match="own filter"):
        run_policy(run, Problem.from_document(document | {"market": plain}), "own")
    other = Problem.from_document(document | {"market": TWO_REGIMES})
    assert "this market's filter" in run_policy(run, other, "own").notes[0]
    with pytest.raises(InputError, match="has regimes"):
        samegrid_workflows.stress(run, years=30)
    text = str(verify.certify(run, settings=SMALL))
    assert "samegrid stress" not in text and "model-risk" in text
