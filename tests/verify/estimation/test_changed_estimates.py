"""An estimate that the user changed is shown as theirs, and a what-if as a what-if."""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from markets import QUICK, bundled

import samegrid
import samegrid_workflows
import verify
from lightning_modules import train
from samegrid.history import fit_history
from samegrid_workflows.setup.problem_argument import read_problem_argument
from verify.estimation.result import StressResult
from verify.report.inputs import market_inputs

RETURNS = Path(__file__).parents[3] / "examples" / "returns.csv"
SMALL = {"paths": 256, "calibration_paths": 64, "states": 0, "baseline_paths": 0}


@pytest.fixture(scope="module")
def fit():
    return fit_history(RETURNS, columns=["stocks", "bonds"], rate="bills")


def premia(document):
    inputs = market_inputs(samegrid.Problem.from_document(document))
    assert all(asset.volatility.error for asset in inputs.assets)
    return [(asset.premium.changed, asset.premium.error is None) for asset in inputs.assets]


@pytest.mark.parametrize("way", ["override", "override of an older file", "edit", "Python"])
def test_only_the_changed_estimate_loses_its_standard_error(way, fit, tmp_path):
    content, path, overrides = yaml.safe_load(fit.text), tmp_path / "fitted.yaml", []
    if way == "edit":
        content["market"]["premium"][0] = 0.02
    elif way != "Python":
        overrides = ["problem.market.premium.0=0.02"]
    if way in ("override of an older file", "Python"):
        del content["estimation"]["checksums"]
    path.write_text(yaml.safe_dump(content))
    document = read_problem_argument(str(path), overrides).document
    if way == "Python":
        document["market"]["premium"][0] = 0.02
    assert premia(document) == [(True, True), (False, False)]


def test_assets_may_be_renamed_or_reordered_but_not_given_each_others_premia(fit):
    document = fit.document | {"constraints": {}}
    market = document["market"]
    turned = {key: market[key][::-1] for key in ("assets", "premium", "volatility")}
    for change in ({}, {"assets": ["a", "b"]}, turned):
        assert premia(document | {"market": market | change}) == [(False, False)] * 2
    swapped = market | {"premium": turned["premium"]}
    assert premia(document | {"market": swapped}) == [(True, True)] * 2


@pytest.mark.parametrize("name", ["us_stocks", "us_industries_costs"])
def test_the_bundled_estimates_are_unchanged(name):
    assert not market_inputs(bundled(name)).changed


def report_of(run, tmp_path):
    verify.certify(run, settings=SMALL).save_report(tmp_path / "page.html")
    return (tmp_path / "page.html").read_text("utf-8")


def test_the_report_and_the_stress_test_name_the_users_figure(fit, tmp_path):
    document = fit.document | {"steps": 1}
    document["market"]["premium"][0] = 0.02
    run = train(samegrid.Problem.from_document(document), None, QUICK)
    page = report_of(run, tmp_path)
    assert page.count("(yours)") == 1 and "2.00% (yours)" in page
    warnings = samegrid_workflows.stress(run, draws=1, settings={"paths": 512}).warnings
    assert any("the premium of stocks." in warning for warning in warnings)


def test_a_what_if_is_labelled_and_leaves_the_headline(fit, tmp_path):
    folder = tmp_path / "run"
    train(samegrid.Problem.from_document(fit.document | {"steps": 1}), folder, QUICK)

    def stress(**options):
        return samegrid_workflows.stress(
            folder, None, 1, folder, settings={"paths": 512}, **options
        )

    def headline():
        lines = str(verify.certify(folder, settings=SMALL)).splitlines()
        return next(line for line in lines if "Estimation" in line)

    assert "what-if, as if estimated from 1000 years" in stress(years=1000).summary()
    assert "unknown" in headline()
    assert "what-if" not in stress().summary()
    before = headline()
    stress(years=500)
    assert json.loads((folder / "stress.json").read_text())["what_if"]
    assert headline() == before and "plausible markets" in before


def test_a_released_stress_file_opens_and_is_shown_as_unchecked(tmp_path):
    tests = Path(__file__).parents[2]
    folder = shutil.copytree(tests / "format_1", tmp_path / "run")
    shutil.copy(Path(__file__).with_name("released_stress.json"), folder / "stress.json")
    assert StressResult.read(folder / "stress.json").calibration is None
    assert "assumed 40 years of data and did not check" in report_of(folder, tmp_path)


def test_a_run_from_before_the_checksums_is_not_taken_for_edited(fit, tmp_path, capsys):
    problem = samegrid.Problem.from_document(fit.document | {"steps": 1})
    path = train(problem, tmp_path / "run", QUICK).folder / "problem.yaml"
    content = yaml.safe_load(path.read_text())
    del content["estimation"]["checksums"]
    for years, edited in ((40.0, False), (50.0, True)):
        content["estimation"]["years"] = years
        path.write_text(yaml.safe_dump(content))
        samegrid.load_run(path.parent)
        assert ("was edited" in capsys.readouterr().err) == edited
