"""``samegrid rebalance``: what each way of rebalancing a mix loses, side by side."""

import argparse
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.model.rebalancing import RULES, Rebalancing
from samegrid_cli.flags import run_folder_arguments

if TYPE_CHECKING:
    from verify.rebalancing.comparison import RuleOutcome

USUAL_RULES = ("always", "quarterly", "yearly", "band=0.02", "band=0.05", "band=0.1", "never")
MAX_RULES = 50
_PATHS = 8192
_COLUMNS = (
    "rule",
    "loss_bp_lower",
    "loss_bp_upper",
    "over_best_bp",
    "over_best_standard_error",
    "turnover_per_year",
    "costs_bp_per_year",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_folder_arguments(parser)
    add = parser.add_argument
    add("--policy", required=True, metavar="P", help="the mix, in any form that verify takes")
    add(
        "--rebalance",
        action="append",
        metavar="RULE",
        help=f"{RULES}; repeat it for several (default: {', '.join(USUAL_RULES)})",
    )
    add("--json", action="store_true", help="print JSON")
    add("--out", type=Path, metavar="FILE.csv", help="also save the table")


def execute(arguments: argparse.Namespace) -> int:
    rules = list(dict.fromkeys(map(Rebalancing.parse, arguments.rebalance or USUAL_RULES)))
    if len(rules) > MAX_RULES:
        raise InputError(f"{len(rules)} rebalancing rules; the limit is {MAX_RULES}.")
    if arguments.out and arguments.out.exists():
        raise InputError(f"{arguments.out} already exists and is never overwritten.")
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import finished_run_config

    config = finished_run_config(RunFolder(Path(arguments.folder)), arguments.overrides)
    settings = config.seeded_verify
    if not any(word.lstrip("+").startswith("verify.paths=") for word in arguments.overrides):
        settings = replace(settings, paths=min(settings.paths, _PATHS))
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    with launch.joined(config.trainer):
        from samegrid.jobs.console import is_first, warn
        from samegrid.runs.frozen import load_run
        from samegrid_workflows.setup.problem_argument import python_problem
        from verify.policies.files import load_policy_file
        from verify.rebalancing.comparison import compare_rules

        market = python_problem(arguments.problem).market if arguments.problem else None
        run = load_run(arguments.folder, market)
        policies = {
            str(rule): load_policy_file(arguments.policy, run.problem, rule) for rule in rules
        }
        outcomes = compare_rules(run, policies, settings, config.trainer.accelerator)
        warn(dict.fromkeys(note for outcome in outcomes for note in outcome.warnings))
        if is_first():
            _publish(outcomes, settings.confidence, arguments)
    return 0


def _publish(
    outcomes: "list[RuleOutcome]", confidence: float, arguments: argparse.Namespace
) -> None:
    from samegrid.files.storage import strict_json
    from samegrid.files.tables import write_table

    if arguments.out:
        rows = [
            [
                row.rule,
                *astuple(row.loss_bp_per_year),
                *(astuple(excess) if (excess := row.over_best_bp_per_year) else (None, None)),
                row.turnover_per_year,
                row.costs_bp_per_year,
            ]
            for row in outcomes
        ]
        write_table(arguments.out, _COLUMNS, rows)
    if arguments.json:
        print(strict_json({"confidence": confidence, "rules": list(map(asdict, outcomes))}), end="")
    else:
        print(_table(outcomes, confidence))


def _table(outcomes: "list[RuleOutcome]", confidence: float) -> str:
    from samegrid.files.tables import text_table
    from verify.report.labels import between, percent

    def excess(row: "RuleOutcome") -> str | None:
        if (estimate := row.over_best_bp_per_year) is None:
            return None
        return (
            f"{estimate.mean:+.2f} ± {estimate.standard_error:.2f}" if estimate.mean else "lowest"
        )

    header = [
        "rule",
        "loss, bp a year",
        "over the lowest",
        "turnover a year",
        "costs, bp a year",
    ]
    rows = [
        [
            row.rule,
            between(astuple(row.loss_bp_per_year), 2),
            excess(row),
            percent(row.turnover_per_year, 1),
            None if row.costs_bp_per_year is None else f"{row.costs_bp_per_year:.2f}",
        ]
        for row in outcomes
    ]
    return (
        f"{text_table(header, rows)}\n\n"
        f"The losses are against the optimum, and hold together with {100 * confidence:g}% "
        "confidence.\nThe other columns are estimates; ± is one standard error. Today's trade is "
        "included.\nThis certifies the declared model on its grid, not the real market."
    )
