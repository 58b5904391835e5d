import shutil
from pathlib import Path

import pytest
import torch
from markets import bundled

from lightning_modules import train
from samegrid import InputError, load_run
from samegrid.runs.checkpoints import thaw
from samegrid.runs.folder import RunFolder


def test_a_run_that_the_release_left_unfinished_ends_as_it_would_have(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("unfinished_0.1.0"), tmp_path / "run")
    steps = []
    run = train(bundled("us_stocks", steps=4), folder, listener=steps.append)
    assert steps[0]["dual/step"] == 5
    # The last scores of the same run, unbroken, under version 0.1.0.
    assert run.curves["dual"]["scores"][-1] == [12, pytest.approx(1.7566577306573e-4, rel=1e-9)]
    assert run.curves["policy"]["scores"][-1] == [4, pytest.approx(1.7533374564159e-4, rel=1e-9)]


def test_a_coarser_training_grid_gives_that_grids_weights_to_the_declared_problem(tmp_path):
    recipe = {"dual": {"steps": 4, "paths": 32}, "policy": {"steps": 1}, "selection_paths": 64}
    declared = bundled("two_asset", steps=12)
    train(declared, tmp_path, recipe | {"dates": 3})
    coarse = train(bundled("two_asset", steps=3), recipe=recipe)
    for name, values in coarse.policy.state_dict().items():
        assert torch.equal(load_run(tmp_path).policy.state_dict()[name], values)
    assert load_run(tmp_path).problem.sha256() == declared.sha256()
    assert thaw(RunFolder(tmp_path).snapshot("dual", 4), "dual").problem.steps == 12
    with pytest.raises(InputError, match=r"recipe\.dates is 3"):
        train(declared, tmp_path, {"dates": None})
