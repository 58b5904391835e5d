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

from checkout import ROOT
from commands import TINY, certificate_in
from in_process import call
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def not_source(folder, names):
    outputs = ("runs", "studies", "build") if Path(folder) == ROOT else ()
    return shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", *outputs)(folder, names)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source = shutil.copytree(
        ROOT,
        tmp_path / "source",
        ignore=not_source,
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
    assert len(list(site.glob("conf/study/*/*.yaml"))) == len(
        list(ROOT.glob("conf/study/*/*.yaml"))
    )


def test_the_lock_lies_within_the_declared_ranges():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "requirements.lock").read_text(), re.MULTILINE)
    locked = {canonicalize_name(name): version for name, version in pins}
    for text in project["dependencies"] + project["optional-dependencies"]["dev"]:
        requirement = Requirement(text)
        assert locked[canonicalize_name(requirement.name)] in requirement.specifier


SMALL = {
    "run": "recipe.dual.steps=20 recipe.policy.steps=0 recipe.selection_paths=128 "
    "verify.paths=1024 verify.calibration_paths=128 verify.baseline_paths=256 verify.states=1 "
    "problem.steps=13 wandb.mode=off",
    "stress": "--draws 2 wandb.mode=off",
    "verify": "wandb.mode=off",
}


def commands_on(page):
    text = (ROOT / page).read_text().replace("\\\n", "")
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    lines = [shlex.split(line, comments=True) for line in blocks.splitlines()]
    return [words[1:] for words in lines if words and words[0].endswith("samegrid")]


def test_the_walkthrough_runs_at_a_small_size(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    commands = commands_on("docs/walkthrough.md")
    assert {"fit", "run", "weights", "stress", "verify"} <= {name for name, *_ in commands}
    for name, *words in commands:
        call(name, *words, *SMALL.get(name, "").split(), status=3 if name == "verify" else 0)
    audit = certificate_in(tmp_path / "runs" / "traded" / "audits" / "sixty_forty-quarterly")
    assert audit["verdict"] == "reject"
    assert audit["costs_bp_per_year"] > 0
    assert "plausible markets" in (tmp_path / "runs" / "mine" / "report.html").read_text()


def test_the_readme_takes_its_commands_from_the_walkthrough():
    bundled_runs = ["run", "retiree"], ["run", "us_industries"]
    own = [command for command in commands_on("README.md") if command not in bundled_runs]
    assert own
    assert all(command in commands_on("docs/walkthrough.md") for command in own)
