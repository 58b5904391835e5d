"""A lifetime's network in the run folder, in a plain Trainer and as a function."""

import pytest
import pytorch_lightning
import torch
from lives import capped_run, short_life
from torch import nn

import datamodules
import samegrid
from lightning_modules import DualModule, train
from samegrid.errors import InputError
from samegrid.reference import solve

RECIPE = {"dual": {"steps": 12, "select_every": 4, "paths": 16, "width": 8}, "selection_paths": 32}


def test_an_interrupted_run_resumes_to_the_same_network(tmp_path):
    def interrupt(point):
        if point.get("dual/step", point.get("step", 0)) > 8:
            raise KeyboardInterrupt

    with pytest.raises((KeyboardInterrupt, SystemExit)):
        train(short_life(), tmp_path / "run", RECIPE, listener=interrupt)
    assert not (tmp_path / "run" / "checkpoints" / "dual.pt").exists()
    resumed, whole = (
        train(short_life(), tmp_path / "run", RECIPE),
        train(short_life(), None, RECIPE),
    )
    torch.testing.assert_close(resumed.dual.state_dict(), whole.dual.state_dict(), rtol=0, atol=0)


def test_a_users_layers_are_trained_and_stored(tmp_path):
    torch.manual_seed(0)
    recipe = RECIPE | {"dual": {"steps": 80, "select_every": 80, "paths": 32}}
    run = train(short_life(), tmp_path, recipe, network=nn.Sequential(nn.Linear(5, 8), nn.Tanh()))
    first, last = run.training_curves().loc["dual", "score"].dropna()
    assert last < first / 10
    state = {"time": [1.0], "wealth": [9e4], "predictors": [[]]}
    assert samegrid.load_policy(tmp_path)(**state) == samegrid.load_policy(run)(**state)


def test_a_plain_trainer_fits_and_predicts_paths_that_keep_the_budget():
    problem = short_life()
    trainer = pytorch_lightning.Trainer(max_steps=2, accelerator="cpu", barebones=True)
    module, data = (
        DualModule.for_problem(problem),
        datamodules.BrownianDataModule.for_problem(problem),
    )
    trainer.fit(module, data)
    paths = trainer.predict(module, data)[0]
    assert (paths["spending"] > 0).all()
    assert (paths["spending"] <= paths["wealth"][:, :-1] + paths["income"]).all()


def test_the_loaded_policy_takes_the_dates_income_unless_it_is_given():
    run = capped_run()
    policy, state = samegrid.load_policy(run), ([0.0, 2.0], [150000, 0], [[], []])
    spending, weights = policy(*state)
    assert spending[0] == pytest.approx(solve(run.problem).start_spending, 0.01)
    assert weights.shape == (2, 1) and 0 < spending[1] <= 15000
    assert policy(*state, income=[0, 15000])[0].tolist() == spending.tolist()
    assert policy(*state, income=[0, 60000])[0][1] > spending[1]
    with pytest.raises(InputError, match="wealth must be 0 or more"):
        policy([0.0], [-1.0], [[]])
    with pytest.raises(InputError, match="income must be shaped"):
        policy(*state, income=[1.0])
