"""``--multirun``: every combination in a process and a folder of its own, then one table."""

import argparse
import itertools
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.tables import text_table, write_table
from samegrid.jobs.console import warn
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch, process
from samegrid_cli.honoured import is_hydra_override, is_sweeper_override
from samegrid_cli.launch.launchers import Launcher
from samegrid_cli.launch.optuna_search import OptunaSearch
from samegrid_cli.launch.sweep_run import SweepRun
from samegrid_cli.sweep_space import NETWORK, SweepSpace
from samegrid_workflows.headlines import HEADLINES, headlines
from samegrid_workflows.setup.inputs import new_folder
from verify.certificate import CertificateRecord

MAX_RUNS = 1000
_OUTCOMES = {0: "done", 2: "bad input", 3: "done", None: "unfinished"}
_HEADER = "folder", "overrides", "outcome", "verdict", *HEADLINES, "held_out_residual"


def sweep(arguments: argparse.Namespace) -> int:
    if launch.launched():
        raise InputError(
            "--multirun starts its own ranks: use trainer.devices, not torchrun or srun."
        )
    hydras = [text for text in arguments.overrides if is_hydra_override(text)]
    launcher = Launcher.of([text for text in hydras if not is_sweeper_override(text)])
    search = OptunaSearch.of([text for text in hydras if is_sweeper_override(text)])
    overrides = [text for text in arguments.overrides if text not in hydras]
    space = SweepSpace.of(overrides, arguments.network, MAX_RUNS + 1, searched=search is not None)
    count = search.trials if search else math.prod(map(len, space.choices))
    if count > MAX_RUNS:
        raise InputError(f"the sweep has {count} runs; the limit is {MAX_RUNS}.")
    given, config = space.first_inputs(arguments.problem)
    if search and config.recipe.policy.network != "hedge":
        raise InputError("the paper's networks have no held-out residual for Optuna to minimise.")
    root = RunFolder(arguments.out or new_folder(f"{given.title}-sweep"))
    if root.contents() and not arguments.resume:
        raise InputError(f"{root.root} already exists. Choose another --out, or add --resume.")
    identity = [given.document, root.root.resolve().name, overrides]
    group = config.grouped(f"{given.title}-sweep", identity).wandb.group
    shared = [arguments.command, arguments.problem, f"wandb.group='{group}'"]
    runs = _Runs(shared, space, launcher, root.root, count)
    grid = [] if search else [list(texts) for texts in itertools.product(*space.choices)]
    own = [runs.planned(*entry).folder for entry in enumerate(grid)] or root.root.glob("0-*")
    # An interrupted launcher may have left only its logs, which lie in a folder.
    if any(map(Path.is_file, root.contents())) and not any(map(Path.is_dir, own)):
        raise InputError(f"{root.root} is not this sweep's folder. Choose another --out.")
    process.advise(arguments.command, root.root)
    with root.locked():
        if search:
            runs.faults.append(search.run(space.swept, runs.residuals_of_trials, root.root))
        else:
            runs.launch(grid)
    warn(runs.faults)
    print(text_table(_HEADER[1:], [row[1:] for row in runs.rows]))
    if search and (scored := [row for row in runs.rows if row[-1] is not None]):
        best = min(scored, key=lambda row: row[-1])
        print(f"Least held-out residual: {best[1]}, in {root.root / best[0]}")
    print(f"Written to {root.root}: a folder for each run, and comparison.csv")
    if set(runs.statuses) - {0, 3} or any(runs.faults):
        return 1
    return 3 if 3 in runs.statuses else 0


@dataclass
class _Runs:
    """A sweep's runs so far, each with its row of ``comparison.csv``."""

    shared: list[str]  # the first words of every run's command
    space: SweepSpace
    launcher: Launcher
    root: Path
    count: int
    rows: list[list[Any]] = field(default_factory=list)
    statuses: list[int | None] = field(default_factory=list)
    faults: list[str | None] = field(default_factory=list)

    def launch(self, combinations: list[list[str]]) -> None:
        runs = [self.planned(*entry) for entry in enumerate(combinations, len(self.rows))]
        statuses, fault = self.launcher.run(runs, self.root, len(self.rows), self.count)
        self.statuses += statuses
        self.faults += [fault] * (fault not in self.faults)
        self.rows += [
            [run.folder.name, run.label, *_results(RunFolder(run.folder), status)]
            for run, status in zip(runs, statuses, strict=True)
        ]
        write_table(self.root / "comparison.csv", _HEADER, self.rows)

    def residuals_of_trials(self, trials: list[list[str]]) -> list[float | None]:
        self.launch([[*self.space.fixed, *trial] for trial in trials])
        latest = self.rows[-len(trials) :]
        if any(row[2] == "done" and row[-1] is None for row in latest):
            raise InputError("this problem is solved without training, so Optuna has no work.")
        return [row[-1] for row in latest]

    def planned(self, index: int, overrides: list[str]) -> SweepRun:
        label = " ".join(
            self.space.label(text) for text in overrides if text not in self.space.fixed
        )
        name = f"{index}-{re.sub(r'[^A-Za-z0-9.=-]+', '_', label)[:80]}".rstrip("-")
        shown = re.sub(r"['\\$]", "", label)[:200]
        argv = [*self.shared, *[f"wandb.name='{shown}'"] * bool(shown)]
        for text in overrides:
            is_network = text.startswith(NETWORK)
            argv.append(f"--network={self.space.network(text)}" if is_network else text)
        return SweepRun(argv, self.root / name, label)


def _results(folder: RunFolder, status: int | None) -> list[Any]:
    outcome = _OUTCOMES.get(status, "failed")
    residual = _held_out_residual(folder) if outcome == "done" else None
    if outcome != "done" or not folder.certificate.exists():
        return [outcome, None, *[None] * len(HEADLINES), residual]
    certificate = CertificateRecord.read(folder.certificate)
    return [outcome, certificate.verdict, *headlines(certificate), residual]


def _held_out_residual(folder: RunFolder) -> float | None:
    """Of the selected policy. Where the policy is not trained, it is the dual's own."""
    curves = folder.read_curves()
    for stage in (curves.get("policy", {}), curves.get("dual", {})):
        if stage.get("scores"):
            scores = dict(stage["scores"]) if stage["score_name"] == "residual" else {}
            return scores.get(stage["selected_step"])
    return None
