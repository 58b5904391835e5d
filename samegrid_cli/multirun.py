"""``--multirun``: every combination in a process and a folder of its own, then one table."""

import argparse
import itertools
import math
import re
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.tables import text_table, write_table
from samegrid.jobs.console import warn
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch, process
from samegrid_cli.honoured import is_hydra_override
from samegrid_cli.launch.launchers import Launcher
from samegrid_cli.launch.sweep_run import SweepRun
from samegrid_workflows.headlines import HEADLINES, headlines
from samegrid_workflows.setup.config import parse_override
from samegrid_workflows.setup.inputs import new_folder, read_inputs
from verify.certificate import CertificateRecord

MAX_RUNS = 1000
_OUTCOMES = {0: "done", 2: "bad input", 3: "done", None: "unfinished"}


def sweep(arguments: argparse.Namespace) -> int:
    if launch.launched():
        raise InputError(
            "--multirun starts its own ranks: use trainer.devices, not torchrun or srun."
        )
    launcher = Launcher.of([text for text in arguments.overrides if is_hydra_override(text)])
    choices = [_choices(text) for text in arguments.overrides if not is_hydra_override(text)]
    if (count := math.prod(map(len, choices))) > MAX_RUNS:
        raise InputError(f"the sweep has {count} runs; the limit is {MAX_RUNS}.")
    combinations = [list(combination) for combination in itertools.product(*choices)]
    title = _title(arguments.problem, combinations)
    root = RunFolder(arguments.out or new_folder(f"{title}-sweep"))
    if root.contents() and not arguments.resume:
        raise InputError(f"{root.root} already exists. Choose another --out, or add --resume.")
    runs = []
    for index, overrides in enumerate(combinations):
        label = " ".join(
            text for text, options in zip(overrides, choices, strict=True) if len(options) > 1
        )
        name = f"{index}-{re.sub(r'[^A-Za-z0-9.=-]+', '_', label)[:80]}".rstrip("-")
        argv = [arguments.command, arguments.problem, *overrides]
        runs.append(SweepRun(argv, root.root / name, label))
    # An interrupted launcher may have left only its logs, which lie in a folder.
    if any(map(Path.is_file, root.contents())) and not any(run.folder.exists() for run in runs):
        raise InputError(f"{root.root} is not this sweep's folder. Choose another --out.")
    process.advise(arguments.command, root.root)
    with root.locked():
        statuses, fault = launcher.run(runs, root.root)
        rows = [
            [run.folder.name, run.label, *_results(RunFolder(run.folder), status)]
            for run, status in zip(runs, statuses, strict=True)
        ]
        header = ["folder", "overrides", "outcome", "verdict", *HEADLINES]
        write_table(root.root / "comparison.csv", header, rows)
    warn([fault])
    print(text_table(header[1:], [row[1:] for row in rows]))
    print(f"Written to {root.root}: a folder for each run, and comparison.csv")
    return 1 if set(statuses) - {0, 3} else 3 if 3 in statuses else 0


def _choices(override: str) -> list[str]:
    # A stand-in key, since Hydra's grammar refuses some tickers.
    key, _, value = override.rpartition("=")
    try:
        parsed = parse_override(f"key={value}")
    except InputError:
        return [override]
    if not key or not parsed.is_sweep_override():
        return [override]
    if not parsed.is_discrete_sweep():
        raise InputError(f"{override} is not a list of values. Write KEY=1,2,3 or KEY=range(1,4).")
    return [
        f"{key}={choice}"
        for choice in itertools.islice(parsed.sweep_string_iterator(), MAX_RUNS + 1)
    ]


def _title(problem: str, runs: list[list[str]]) -> str:
    """The problem's title. A mistake that every run shares is refused before any starts."""
    for overrides in runs[1:]:
        try:
            return read_inputs(problem, overrides)[0].title
        except InputError:
            continue
    return read_inputs(problem, runs[0])[0].title


def _results(folder: RunFolder, status: int | None) -> list[Any]:
    outcome = _OUTCOMES.get(status, "failed")
    if outcome != "done" or not folder.certificate.exists():
        return [outcome, None, *[None] * len(HEADLINES)]
    certificate = CertificateRecord.read(folder.certificate)
    return [outcome, certificate.verdict, *headlines(certificate)]
