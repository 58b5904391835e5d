import csv
import os
import shutil
import subprocess
import sys
from dataclasses import asdict

import pytest
from checkout import TESTS
from commands import QUICK_VERIFY, TINY, certificate_in, files_in, samegrid
from in_process import call

from conf import bundled_problems
from samegrid_workflows.setup.config import Config, compose_config
from samegrid_workflows.setup.problem_argument import read_problem_argument


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["two_aset"], "Did you mean 'two_asset'"),
        (["two_asset", "problem.risk_aversion=0.5"], "risk_aversion must be from 1"),
        (["two_asset", "problem.horzon=2"], "Did you mean 'horizon'"),
        (["two_asset", "problem.constraints.max_weight.frist=0.2"], "Did you mean 'first'"),
        (["two_asset", "problem.market.premium=[0.1]"], "market.premium must list 2"),
        (["two_asset", "problem.market.rate=.nan"], "market.rate"),
        (["two_asset", "problem.market.predictors.0.correlation=[0.9,-0.9]"], "positive definite"),
        (["two_asset", "problem.constraints.min_weight=0.6"], "first.min, second.min, total.max"),
        (["two_asset", "problem.steps=1000000"], "from 1 to 3000"),
        (["two_asset", "verify.path=5"], "Did you mean 'verify.paths'"),
        (["two_asset", "verify.paths=lots"], "verify.paths must be a number"),
        (["two_asset", "verify.confidence=95"], "verify.confidence must be from"),
        (["two_asset", "+surprise=1"], "unknown key surprise"),
        (["two_asset", "recipe=papr"], "Did you mean 'paper'"),
        (["two_asset", "seed=1,2"], "--multirun"),
        (["two_asset", "--multirun", "seed=-1,-2"], "seed must be"),
        (["two_asset", "seed"], "KEY=VALUE"),
        (["two_asset", "--resume"], "--resume needs --out"),
        (["two_asset", "trainer.num_nodes=2"], "torchrun"),
    ],
)
def test_bad_input_exits_2_names_the_cause_and_writes_nothing(tmp_path, arguments, message):
    done = samegrid("run", *arguments, status=2, cwd=tmp_path)
    assert message in done.stderr
    assert not done.stdout and not list(tmp_path.iterdir())


def test_help_and_refusals_do_not_load_torch():
    script = "import sys, samegrid_cli.main as m; m.main(['run', 'merton', 'seed=x'])"
    script += "; print('torch' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "False\n"
    )
    assert "can run code" in " ".join(samegrid("verify", "--help").stdout.split())


def test_the_configs_defaults_are_the_dataclasses():
    assert asdict(compose_config([])) == asdict(Config())
    assert compose_config(["recipe=paper", "budget=paper"]).recipe.policy.paths == 8192


def test_problem_overrides_keep_tickers_as_text(tmp_path):
    text = bundled_problems()["two_asset"].read_text().replace("[first, second]", "[BRK.B, 0700]")
    (tmp_path / "p.yaml").write_text(text)
    overrides = [
        "problem.constraints.min_weight.BRK.B=0.1",
        "+problem.constraints.max_weight={0700: 0.5}",
        "~problem.constraints.max_total",
    ]
    limits = read_problem_argument(str(tmp_path / "p.yaml"), overrides).document["constraints"]
    assert limits == {"min_weight": {"BRK.B": 0.1, "0700": 0.0}, "max_weight": {"0700": 0.5}}


def test_an_existing_folder_is_never_overwritten(tiny_run):
    before = files_in(tiny_run)
    assert "never overwritten" in samegrid("run", "merton", "--out", tiny_run, status=2).stderr
    assert files_in(tiny_run) == before


def test_train_then_verify_in_odd_folders_with_a_percentage_warning(tmp_path):
    folder = tmp_path / "résumé ^1=x"
    done = call(
        "train",
        "merton",
        "problem.steps=2",
        "--out",
        folder,
        "problem.market.rate=3",
        *QUICK_VERIFY,
    )
    assert "looks like a percentage" in done.stderr and not (folder / "certificate.json").exists()
    call("verify", folder, "wandb.mode=off")
    first = certificate_in(folder)
    assert any("percentage" in warning for warning in first["warnings"])
    call("verify", folder, "seed=4", "wandb.mode=off", "tolerance.radius=1e-9", status=3)
    assert (certificate_in(folder)["provenance"]["seed"], certificate_in(folder)["verdict"]) == (
        4,
        "undecided",
    )
    assert certificate_in(folder / "audits" / "earlier") == first
    assert "fixed by training" in call("verify", folder, "problem.steps=3", status=2).stderr


def test_a_moved_folder_is_verified_untouched_where_lightning_cannot_be_imported(
    tiny_run, tmp_path
):
    moved = shutil.copytree(tiny_run, tmp_path / "moved")
    before = files_in(moved)
    for name in ("pytorch_lightning", "lightning_fabric", "torchmetrics"):
        (tmp_path / f"{name}.py").write_text("raise ImportError('not installed')")
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    samegrid(
        "verify", moved, "--out", tmp_path / "out", "--all-checkpoints", "wandb.mode=off", **options
    )
    assert certificate_in(tmp_path / "out") == certificate_in(tiny_run)
    assert files_in(moved) == before
    table = (tmp_path / "out" / "audits" / "checkpoints" / "summary.csv").read_text().splitlines()
    bounds = {row["checkpoint"]: float(row["residual_upper"]) for row in csv.DictReader(table)}
    assert len(bounds) == 7 and bounds["dual-0000030"] < 0.5 * bounds["dual-0000000"]
    assert (
        "never overwritten" in samegrid("verify", moved, "--out", tmp_path / "out", status=2).stderr
    )


def test_a_received_config_is_only_data(tiny_run, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    config = (run / "config.yaml").read_text()
    (run / "config.yaml").write_text(config.replace("paths: 9001", "paths: ${oc.env:SECRET}"))
    done = samegrid("verify", run, status=2, env=os.environ | {"SECRET": "1024"})
    assert "verify.paths must be a number" in done.stderr


def test_a_sweep_keeps_going_after_a_failure_and_ends_with_one_table(tmp_path):
    arguments = "merton", "-m", "problem.risk_aversion=0.5,2,4", "problem.steps=2", *QUICK_VERIFY
    printed = samegrid("run", *arguments, status=1, cwd=tmp_path).stdout
    root = tmp_path / "runs" / "merton-sweep"
    rows = list(csv.DictReader((root / "comparison.csv").read_text().splitlines()))
    assert [row["outcome"] for row in rows] == ["bad input", "done", "done"]
    assert [
        certificate_in(root / row["folder"])["provenance"]["risk_aversion"] for row in rows[1:]
    ] == [2, 4]
    assert len(printed.splitlines()) == 5


def test_a_problem_from_a_python_file(tmp_path):
    problem = f"{TESTS / 'support' / 'markets.py'}:moving_volatility"
    call("run", problem, *TINY, "--out", tmp_path)
    assert certificate_in(tmp_path)["radius"]["assets"] == {"stock": None}
    assert "--problem" in call("weights", tmp_path, status=2).stderr
    assert "stock.max" in call("weights", tmp_path, "--problem", problem).stdout
