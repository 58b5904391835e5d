"""``samegrid compare``: the difference between runs' optima, in basis points a year."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError

if TYPE_CHECKING:
    from verify.certificate import Bracket
    from verify.comparison import Comparison

MAX_RUNS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="+",
        metavar="DIR",
        help="two or more run folders, each held against the first; also Hydra overrides, such as "
        "verify.paths=131072",
    )
    parser.add_argument(
        "--problem", metavar="FILE.py:NAME", help="for a market written in Python; the file is run"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import finished_run_config

    # A sweep's folders have names such as seed=1.
    overrides = [word for word in arguments.overrides if "=" in word and not _names_folder(word)]
    names = [word for word in arguments.overrides if word not in overrides]
    folders = {name: RunFolder(Path(name)) for name in names}
    if len({folder.root.resolve() for folder in folders.values()}) < len(names):
        raise InputError("a run folder is named twice. Name each once.")
    if not 2 <= len(names) <= MAX_RUNS:
        raise InputError(f"compare takes 2 to {MAX_RUNS} run folders; got {len(names)}.")
    configs = [finished_run_config(folder, overrides) for folder in folders.values()]
    trainer = configs[0].trainer
    if launch.needs_ranks(trainer):
        return launch.run_ranks(arguments.argv, trainer.devices)
    with launch.joined(trainer):
        from samegrid.files.storage import strict_json
        from samegrid.jobs.console import is_first, warn
        from samegrid.runs.frozen import load_run
        from samegrid_workflows.setup.problem_argument import python_problem
        from verify.comparison import compare

        market = python_problem(arguments.problem).market if arguments.problem else None
        runs = {
            name: load_run(name, market if market and _in_python(folder.read_problem()) else None)
            for name, folder in folders.items()
        }
        found = compare(runs, [config.seeded_verify for config in configs], trainer.accelerator)
        warn(found.warnings)
        if is_first():
            print(strict_json(asdict(found)).rstrip() if arguments.json else comparison_text(found))
    return 0


def comparison_text(found: "Comparison") -> str:
    from samegrid.files.tables import text_table

    rows = [
        [
            run.name,
            _span(run.optimum_bp_per_year),
            _span(run.given_up_bp_per_year) if run.given_up_bp_per_year else None,
            (", ".join(run.differs_in) or "nothing") if run.given_up_bp_per_year else None,
        ]
        for run in found.runs
    ]
    return (
        text_table(["run", "optimum", "given up", "differs in"], rows)
        + "\n\nBasis points of certainty equivalent a year, given up against the first run; "
        "a negative figure is a gain.\nAll brackets hold together with "
        f"{100 * found.confidence:g}% confidence. They are about the optima, not the trained "
        "policies."
    )


def _span(bracket: "Bracket") -> str:
    from verify.bounds.rounding import interval

    if bracket.lower is None or bracket.upper is None:
        return "withheld"
    return " to ".join(interval(bracket.lower, bracket.upper, 2))


def _names_folder(word: str) -> bool:
    return Path(word).is_dir() or "/" in word.partition("=")[0]


def _in_python(document: dict[str, object]) -> bool:
    market = document.get("market")
    return isinstance(market, dict) and "python" in market
