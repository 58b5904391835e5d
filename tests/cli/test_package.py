import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import numpy as np
import pandas as pd
from commands import TINY, certificate_in, samegrid
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source = shutil.copytree(
        ROOT,
        tmp_path / "source",
        ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__"),
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source],
        check=True,
        capture_output=True,
    )
    shutil.rmtree(source)
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "--python",
            python,
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            wheel,
        ],
        check=True,
    )
    # A path lends the dependencies without running the checkout's editable install.
    (site,) = (tmp_path / "env").glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    options = {"cwd": tmp_path, "env": clean, "check": True, "capture_output": True, "text": True}
    assert subprocess.run(
        [python, "-c", "import conf; print(conf.__file__)"], **options
    ).stdout.startswith(str(site))
    subprocess.run([python.with_name("samegrid"), "run", "one_asset", *TINY], **options)
    assert certificate_in(tmp_path / "runs" / "one_asset")["residual"]["upper"] < 1e-4
    assert (tmp_path / "runs" / "one_asset" / "report.html").exists()
    assert len(list(site.glob("conf/study/*/*.yaml"))) == 12


def test_the_lock_lies_within_the_declared_ranges():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE)
    locked = {canonicalize_name(name): version for name, version in pins}
    for text in project["dependencies"] + project["optional-dependencies"]["dev"]:
        requirement = Requirement(text)
        assert locked[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_walkthrough_runs_on_a_generated_history(tmp_path):
    random, months = np.random.default_rng(0), 480
    shocks, dividend_yield = random.normal(size=(months, 3)), np.full(months + 1, -3.5)
    for month in range(months):
        innovation = 0.04 * (-0.7 * shocks[month, 0] + 0.7 * shocks[month, 2])
        dividend_yield[month + 1] = -3.5 + 0.97 * (dividend_yield[month] + 3.5) + innovation
    history = {
        "date": pd.date_range("1985-01-31", periods=months, freq="ME"),
        "stocks": 0.008 + 0.015 * (dividend_yield[:-1] + 3.5) + 0.045 * shocks[:, 0],
        "bonds": 0.004 + 0.02 * shocks[:, 1],
        "bills": 0.002,
        "dividend_yield": np.exp(dividend_yield[1:]),
    }
    pd.DataFrame(history).to_csv(tmp_path / "returns.csv", index=False, float_format="%.6f")
    page = (ROOT / "docs" / "walkthrough.md").read_text()
    (tmp_path / "sixty_forty.csv").write_text(
        re.search(r"```csv\n(stocks.*?)```", page, re.DOTALL)[1]
    )
    commands = [
        shlex.split(line)[1:]
        for line in page.replace("\\\n", "").splitlines()
        if line.startswith("samegrid ")
    ]
    assert [command[0] for command in commands] == ["fit", "run", "weights", "verify"]
    for command in commands:
        samegrid(*command, cwd=tmp_path, status=3 if command[0] == "verify" else 0)
    audit = certificate_in(tmp_path / "runs" / "mine" / "audits" / "sixty_forty")
    assert audit["verdict"] == "reject"
    assert audit["loss_bp_per_year"]["upper"] < 1.15 * audit["loss_bp_per_year"]["lower"]
