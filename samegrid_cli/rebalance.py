"""``samegrid rebalance``: what each way of rebalancing a mix loses, side by side."""

import argparse
from pathlib import Path

from samegrid.model.rebalancing import USUAL_RULES
from samegrid_cli.flags import (
    RULES_HELP,
    market_of,
    run_folder_arguments,
    show_table,
    table_arguments,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_folder_arguments(parser)
    add = parser.add_argument
    add("--policy", required=True, metavar="P", help="the mix, in any form that verify takes")
    add(
        "--rebalance",
        action="append",
        metavar="RULE",
        help=f"{RULES_HELP}; repeat it for several (default: {', '.join(USUAL_RULES)})",
    )
    table_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import compared_rules, finished_run_config
    from samegrid_workflows.setup.targets import check_new_file

    check_new_file(arguments.out)
    rules = compared_rules(arguments.rebalance)
    config = finished_run_config(RunFolder(Path(arguments.folder)), arguments.overrides)
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    with launch.joined(config.trainer):
        from samegrid.runs.frozen import load_run
        from samegrid_workflows.rebalancing import rebalance, with_fewer_paths

        run, settings = load_run(arguments.folder, market_of(arguments)), config.seeded_verify
        if not any(word.lstrip("+").startswith("verify.paths=") for word in arguments.overrides):
            settings = with_fewer_paths(settings)
        device = config.trainer.accelerator
        found = rebalance(run, arguments.policy, rules=rules, settings=settings, accelerator=device)
        show_table(found, arguments)
    return 0
