"""``samegrid rebalance``: what each way of rebalancing a mix loses, side by side."""

import argparse
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.model.rebalancing import RULES, Rebalancing
from samegrid_cli.flags import run_folder_arguments

if TYPE_CHECKING:
    from verify.rebalancing.comparison import Outcome

USUAL_RULES = ("always", "quarterly", "yearly", "band=0.02", "band=0.05", "band=0.1", "never")
MAX_RULES = 50
_PATHS = 8192
_COLUMNS = ("rule", "loss_bp_lower", "loss_bp_upper", "turnover_per_year", "costs_bp_per_year")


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
    from samegrid_cli.audit import finished_run_config

    config = finished_run_config(RunFolder(Path(arguments.folder)), arguments.overrides)
    settings = config.seeded_verify
    if not any(word.lstrip("+").startswith("verify.paths=") for word in arguments.overrides):
        settings = replace(settings, paths=min(settings.paths, _PATHS))
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    with launch.joined(config.trainer):
        from samegrid.runs.frozen import load_run
        from samegrid_cli.problem_argument import python_problem
        from samegrid_cli.process import is_first, warn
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


def _publish(outcomes: "list[Outcome]", confidence: float, arguments: argparse.Namespace) -> None:
    from samegrid.files.storage import strict_json
    from samegrid_cli.tables import write_table

    if arguments.out:
        rows = [
            [row.rule, *astuple(row.loss_bp_per_year), row.turnover_per_year, row.costs_bp_per_year]
            for row in outcomes
        ]
        write_table(arguments.out, _COLUMNS, rows)
    if arguments.json:
        print(strict_json({"confidence": confidence, "rules": list(map(asdict, outcomes))}), end="")
    else:
        print(_table(outcomes, confidence))


def _table(outcomes: "list[Outcome]", confidence: float) -> str:
    from samegrid_cli.tables import text_table
    from verify.rebalancing.comparison import unbeaten
    from verify.report.labels import between, percent

    rows = [
        [
            row.rule,
            between(astuple(row.loss_bp_per_year), 2),
            percent(row.turnover_per_year, 1),
            None if row.costs_bp_per_year is None else f"{row.costs_bp_per_year:.2f}",
        ]
        for row in outcomes
    ]
    best = unbeaten(outcomes[:-1])
    verdict = f"Of these rules, {best[0]} loses least."
    if len(best) > 1:
        verdict = f"The brackets cannot say which loses least of {', '.join(best)}."
    return "\n".join(
        [
            text_table(["rule", "loss, bp a year", "turnover a year", "costs, bp a year"], rows),
            "",
            verdict,
            f"The losses are against the optimum, and hold together with {100 * confidence:g}% "
            "confidence.\nTurnover and costs are estimates, and include today's trade.",
            "This certifies the declared model on its grid, not the real market.",
        ]
    )
