"""What editors, type checkers and dir() see, and what the constructors refuse."""

import ast
import re
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from checkout import ROOT
from markets import bundled

import samegrid
import verify
from lightning_modules import DualModule, DualRecipe, PolicyRecipe, Recipe, freeze, train
from samegrid_workflows.setup.config import Config, compose_config

PAGE = (ROOT / "docs" / "python.md").read_text("utf-8")


@pytest.mark.parametrize(
    "name", ["samegrid", "verify", "lightning_modules", "datamodules", "samegrid_workflows"]
)
def test_public_names_are_static_listed_and_documented(name):
    package = import_module(name)
    imported = {
        alias.name: node.module
        for node in ast.walk(ast.parse(Path(package.__file__).read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    row = re.search(rf"^\| `{name}` \|(.*)", PAGE, re.MULTILINE)[1]
    assert set(re.findall(r"`(\w+)`", row)) == set(package.__all__) <= set(dir(package))
    for public in package.__all__:
        found = getattr(package, public)
        assert found is getattr(import_module(imported[public]), public)
        assert found.__doc__ and not found.__doc__.startswith(f"{public}(")


def test_the_command_lines_defaults_are_the_dataclasses():
    assert compose_config([]) == Config()


def test_settings_made_of_numpy_values_are_stored_as_primitives():
    settings = verify.Settings(paths=np.int64(512), narrow=np.False_, relaxations=np.ones(1))
    stored = asdict(settings)
    assert (
        repr([stored[key] for key in ("paths", "narrow", "relaxations")]) == "[512, False, (1.0,)]"
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DualRecipe(steps=-1), "recipe.dual.steps must be a whole number"),
        (lambda: PolicyRecipe(network="hege"), "Did you mean 'hedge'"),
        (lambda: Recipe(dual=PolicyRecipe()), "recipe.dual must be a mapping"),
        (lambda: Recipe(dual={"step": 3}), "Did you mean 'steps'"),
        (lambda: verify.Tolerance(loss_bp=-5), "tolerance.loss_bp must be from 0"),
        (lambda: verify.Settings(confidence=95), "verify.confidence must be from 0.5"),
        (lambda: verify.VarianceBounds(face=float("nan")), "verify.variance_bounds.face is nan"),
        (lambda: train("merton"), "load_problem"),
        (lambda: train(bundled("merton"), Recipe()), "folder must be a path"),
        (lambda: train(bundled("merton"), seed=-1), "seed must be"),
        (lambda: train(bundled("merton"), accelerator="cude"), "Did you mean 'cuda'"),
        (lambda: train(bundled("merton"), logger="csv"), "logger must be a Logger"),
        (lambda: train(bundled("merton"), callbacks=[print]), "callbacks must be a Callback"),
        (lambda: verify.certify(bundled("merton")), "lightning_modules.train"),
        (lambda: freeze(*[DualModule.for_problem(bundled("merton"))] * 2), "a PrimalModule"),
    ],
)
def test_python_gets_the_command_lines_checks(call, message):
    with pytest.raises(samegrid.InputError, match=message):
        call()
