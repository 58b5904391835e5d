"""Every kind of problem under the Trainers that researchers use."""

import json
import math
import os
import subprocess
import sys
from functools import cache

import own_ddp
import pytest
import torch
from kind_cases import CASES
from markets import bundled
from own_ddp import RECIPE, fitted
from pytorch_lightning import Trainer

import verify
from datamodules import BrownianDataModule
from lightning_modules import DualModule, freeze, train
from samegrid import InputError, load_policy
from samegrid.runs.frozen import weights_sha256

pytestmark = pytest.mark.filterwarnings("ignore:::(pytorch_lightning|lightning_fabric)")
# The frictionless case has nothing to learn, so one with a predictor stands beside it.
KINDS = [*CASES, "hedging"]
LEAN = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


def problem_of(kind):
    return bundled("two_asset", steps=3) if kind == "hedging" else CASES[kind]().run.problem


@cache
def plain(kind):
    return fitted(problem_of(kind))


def assert_scores_as_a_plain_fit(kind, *scores):
    # Parts of some networks are float32, whose rounding Adam magnifies.
    wanted = [module.last_score for module in plain(kind)[:2]]
    assert scores == pytest.approx(wanted, rel=1e-2, abs=1e-12)


def test_two_ranks_with_lightnings_defaults_take_every_step_and_end_where_one_does(tmp_path):
    documents = {kind: problem_of(kind).document() for kind in KINDS}
    (tmp_path / "problems.json").write_text(json.dumps(documents))
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, own_ddp.__file__, tmp_path]
    done = subprocess.run(command, env=loopback, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    for kind in KINDS:
        assert results[kind][:2] == [4, 4]
        assert_scores_as_a_plain_fit(kind, *results[kind][2:])


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_precision_changes_nothing_and_says_so(kind):
    with pytest.warns(UserWarning, match="has no effect"):
        dual, primal, _ = fitted(problem_of(kind), precision="bf16-mixed", gradient_clip_val=1e9)
    assert_scores_as_a_plain_fit(kind, dual.last_score, primal.last_score)


@pytest.mark.parametrize("kind", KINDS)
def test_double_precision_and_a_float64_default_serve_to_the_certificate(kind):
    problem = problem_of(kind)
    torch.set_default_dtype(torch.float64)
    try:
        dual, primal, trainer = fitted(problem, precision="64-true")
        (paths,) = trainer.predict(primal, BrownianDataModule.for_problem(problem, RECIPE))
        run = freeze(dual, primal)
        today = verify.certify(run, settings=LEAN).start_weights
        load_policy(run)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_scores_as_a_plain_fit(kind, dual.last_score, primal.last_score)
    assert list(today.values()) == pytest.approx(paths["weights"][0, 0].tolist(), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_accumulation_and_clipping_take_one_step_for_two_batches(kind):
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}
    options["gradient_clip_algorithm"] = "value"
    dual, _, trainer = fitted(problem_of(kind), **options)
    assert (trainer.global_step, dual.steps_done) == (2, 4) and math.isfinite(dual.last_score)
    untrained = DualModule.for_problem(problem_of(kind), RECIPE)
    assert (weights_sha256(dual.network) != weights_sha256(untrained.network)) == dual.trainable


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_precision_is_refused_before_it_rounds_a_weight(precision):
    module = DualModule.for_problem(problem := problem_of("hedging"), RECIPE)
    before, trainer = weights_sha256(module.network), Trainer(precision=precision, barebones=True)
    with pytest.raises(InputError, match="trains in float64"):
        trainer.fit(module, BrownianDataModule.for_problem(problem, RECIPE))
    assert weights_sha256(module.network) == before


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_recipe_chooses_the_optimiser(kind):
    chosen = {"dual": RECIPE["dual"] | {"optimiser": "rmsprop"}}
    assert type(DualModule.for_problem(problem_of(kind), chosen).new_optimiser()) is (
        torch.optim.RMSprop
    )


def test_each_optimiser_learns_and_the_curves_have_the_certificates_units():
    problem, ends = problem_of("hedging"), set()
    for name in ("adam", "adamw", "rmsprop", "sgd", "soap"):
        dual = {"steps": 12, "paths": 64, "optimiser": name, "learning_rate": 2e-3}
        recipe, points = {"dual": dual, "policy": {"steps": 0}}, []
        run = train(problem, recipe=recipe, listener=points.append)
        losses = [point["dual/held_out_loss_bp"] for point in points if "dual/residual" in point]
        assert losses[-1] < losses[0]
        ends.add(losses[-1])
    assert len(ends) == 5
    steps = [point for point in points if "dual/loss" in point]
    assert max(point["dual/learning_rate"] for point in steps) == pytest.approx(2e-3, rel=0.02)
    assert all(p["dual/gradient_norm"] > 0 and p["dual/steps_per_second"] > 0 for p in steps)
    certificate = verify.certify(run, settings=LEAN | {"paths": 2048})
    share = certificate.residual.mean / certificate.residual.upper
    # Two estimates of one mean on 2,048 paths each.
    assert losses[-1] == pytest.approx(share * certificate.loss_bp_per_year.upper, rel=0.25)
