"""The modules under a Trainer that the user made."""

import csv
from pathlib import Path

import pytest
import torch
from markets import bundled
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from datamodules import BrownianDataModule
from lightning_modules import DualModule, DualRecipe, PrimalModule, Recipe, freeze, train
from samegrid import InputError, load_policy
from samegrid.engine.banks import Bank
from samegrid.kinds.frictionless.hedge import HedgeDual
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import load_run, weights_sha256

pytestmark = pytest.mark.filterwarnings("ignore:::(pytorch_lightning|lightning_fabric)")
PROBLEM = bundled("two_asset", steps=4)
SMALL = Recipe({"steps": 12, "paths": 64, "select_every": 4}, {"steps": 4, "paths": 64}, 256)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(entry, ModelCheckpoint) for entry in options.get("callbacks", []))
    return Trainer(accelerator="cpu", enable_checkpointing=saves, **quiet | options)


def data(problem=PROBLEM, **options):
    return BrownianDataModule.for_problem(problem, SMALL, **options)


def logged_rows(logger):
    return list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))


def same_weights(one, other):
    return weights_sha256(one.network) == weights_sha256(other.network)


class Batches(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen.append((module.role, batch.step))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, module = tmp_path_factory.mktemp("fit"), DualModule.for_problem(PROBLEM)
    # Validating first fills the caches under inference mode, which a fit must survive.
    before = trainer().validate(module, data(), verbose=False)[0]["val_loss"]
    callbacks = [ModelCheckpoint(folder, monitor="val_loss", save_top_k=-1), LearningRateMonitor()]
    fit = trainer(max_steps=30, logger=CSVLogger(folder), log_every_n_steps=1, callbacks=callbacks)
    fit.fit(module, data())
    return module, fit, before, folder


def test_a_fit_lowers_the_residual_and_logs_it_in_float64(fitted):
    module, fit, before, _ = fitted
    assert module.last_score < before / 2
    assert fit.checkpoint_callback.best_model_score.dtype == torch.float64
    assert fit.callback_metrics["train_loss"].dtype == torch.float64
    rows = logged_rows(fit.logger)
    assert [float(row["val_loss"]) for row in rows if row["val_loss"]][-1] == module.last_score
    rates = [float(row["lr-Adam"]) for row in rows if row["lr-Adam"]]
    assert len(rates) == 30 and max(rates) == pytest.approx(0.02, rel=0.01) and rates[-1] < 1e-4


def test_a_checkpoint_alone_gives_the_module_back(fitted):
    module, _, _, folder = fitted
    path = folder / "epoch=2-step=30.ckpt"
    assert same_weights(DualModule.load_from_checkpoint(path), module)
    with pytest.raises(InputError, match="holds a dual"):
        PrimalModule.load_from_checkpoint(path)
    other = bundled("two_asset", steps=4, risk_aversion=9)
    with pytest.raises(InputError, match="another problem: risk_aversion"):
        trainer(max_steps=40).fit(DualModule.for_problem(other), data(), ckpt_path=path)


def test_a_resumed_fit_goes_on_with_fresh_paths_and_ends_where_the_unbroken_one_did(fitted):
    module, _, _, folder = fitted
    resumed, batches = DualModule.for_problem(PROBLEM, seed=1), Batches()
    trainer(max_steps=30, callbacks=[batches]).fit(
        resumed, data(), ckpt_path=folder / "epoch=0-step=10.ckpt"
    )
    assert [step for _, step in batches.seen] == list(range(11, 31))
    assert same_weights(resumed, module)


def test_the_primal_trains_reloads_and_predicts(fitted, tmp_path):
    dual = fitted[0]
    module, fit = PrimalModule.for_problem(PROBLEM, dual), trainer(max_steps=2, precision="64-true")
    fit.fit(module, data())
    assert all(values.requires_grad for values in dual.parameters())
    fit.save_checkpoint(tmp_path / "policy.ckpt")
    assert same_weights(PrimalModule.load_from_checkpoint(tmp_path / "policy.ckpt"), module)
    tested = fit.test(module, data(), verbose=False)[0]["test_loss"]
    assert tested != module.last_score and tested == pytest.approx(module.last_score, rel=0.9)
    (paths,) = fit.predict(module, data())
    assert paths["weights"].shape == (256, 4, 2) and paths["wealth"].shape == (256, 5)
    state = paths["time"][2].expand(256), paths["wealth"][:, 2], paths["predictors"][:, 2]
    run = freeze(dual, module, tmp_path / "run")
    assert torch.allclose(load_run(run.folder).policy(*state), paths["weights"][:, 2], atol=1e-12)


def test_no_loader_serves_the_paths_of_a_certificate():
    for loader in (data().test_dataloader(), data().predict_dataloader()):
        (batch,) = loader
        assert batch.bank in (Bank.TEST, Bank.CALIBRATION) and batch.step > 1 + 4096


def test_a_network_built_bare_moves_every_weight_matrix():
    module = DualModule(HedgeDual(PROBLEM, 8, 2), DualRecipe())
    before = [matrix.clone() for matrix in module.network.matrices]
    trainer(max_steps=3).fit(module, data())
    assert all((old != new).any() for old, new in zip(before, module.network.matrices, strict=True))


@pytest.mark.parametrize("problem", [bundled("merton"), bundled("two_asset", risk_aversion=1)])
def test_a_problem_with_nothing_to_learn_passes_through_a_fit(problem):
    dual = DualModule.for_problem(problem)
    for module in (dual, PrimalModule.for_problem(problem, dual)):
        before = weights_sha256(module.network)
        trainer(max_steps=2).fit(module, data(problem))
        assert weights_sha256(module.network) == before and abs(module.last_score) < 1e-12


def test_train_in_memory_writes_nothing_and_equals_train_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = train(PROBLEM, recipe=SMALL)
    assert not list(tmp_path.iterdir())
    kept, logger = run.save("kept"), CSVLogger(tmp_path)
    other = train(PROBLEM, "other", SMALL, logger=logger)
    for name in ("config.yaml", "curves.json", "checkpoints/dual.pt", "checkpoints/policy.pt"):
        assert (kept.folder / name).read_bytes() == (other.folder / name).read_bytes()
    rows = logged_rows(logger)
    for role in ("dual", "policy"):
        logged = [float(row[f"{role}/loss"]) for row in rows if row[f"{role}/loss"]]
        assert logged == run.training_curves().loc[role, "loss"].dropna().tolist()
    with pytest.raises(InputError, match="never overwritten"):
        run.save("other")


def test_early_stopping_and_checkpoints_start_afresh_in_each_stage(tmp_path):
    recipe = Recipe(SMALL.dual, {"steps": 12, "paths": 64, "select_every": 2}, 256)
    batches, saver = Batches(), ModelCheckpoint(tmp_path, monitor="val_loss")
    stop = EarlyStopping("val_loss", min_delta=1.0, patience=1)
    run = train(PROBLEM, recipe=recipe, callbacks=[batches, stop, saver])
    assert dict(batches.seen) == {"dual": 8, "policy": 4}
    assert [step for step, _ in run.curves["dual"]["scores"]] == [0, 4, 8]
    assert len(list(tmp_path.glob("*.ckpt"))) == 2
    assert PrimalModule.load_from_checkpoint(saver.best_model_path).steps_done in (2, 4)


def test_train_keeps_other_jobs_out_of_its_folder(tmp_path):
    def intrude(_):
        with RunFolder(tmp_path).locked():
            pass

    with pytest.raises(InputError, match="another job"):
        train(PROBLEM, tmp_path, SMALL, listener=intrude)


def test_the_same_calls_serve_a_problem_with_costs(tmp_path):
    problem = bundled("one_asset_costs", steps=3)
    dual, fit = DualModule.for_problem(problem), trainer(max_steps=3)
    untrained = weights_sha256(dual.network)
    fit.fit(dual, data(problem))
    fit.save_checkpoint(tmp_path / "dual.ckpt")
    loaded = DualModule.load_from_checkpoint(tmp_path / "dual.ckpt")
    assert isinstance(loaded, DualModule) and same_weights(loaded, dual)
    assert weights_sha256(loaded.network) != untrained
    (paths,) = fit.predict(loaded, data(problem))
    state = [paths[name][:, 1] for name in ("wealth", "predictors", "holdings")]
    chosen = load_policy(freeze(loaded))(paths["time"][1].expand(256), *state)
    assert torch.allclose(chosen, paths["weights"][:, 1], atol=1e-12)
