"""``samegrid spending``: what the usual spending rules lose, side by side."""

import argparse
from pathlib import Path

from samegrid_cli.flags import market_of, run_folder_arguments, show_table, table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_folder_arguments(parser)
    add = parser.add_argument
    add("--policy", metavar="P", help="the weights, as for verify; default: the trained ones")
    add(
        "--spending",
        action="append",
        metavar="RULE",
        help="such as fixed=3.5%%; repeat it for several (default: the six usual rules)",
    )
    table_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import compared_spending_rules, finished_run_config
    from samegrid_workflows.setup.targets import check_new_file

    check_new_file(arguments.out)
    rules = compared_spending_rules(arguments.spending)
    config = finished_run_config(RunFolder(Path(arguments.folder)), arguments.overrides)
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    with launch.joined(config.trainer):
        from samegrid_workflows.spending_rules import spending

        found = spending(
            arguments.folder,
            arguments.policy,
            rules=rules,
            settings=config.seeded_verify,
            market=market_of(arguments),
            accelerator=config.trainer.accelerator,
        )
        show_table(found, arguments)
    return 0
