"""``samegrid backtest``: walk forward through a history. It is evidence, not a certificate."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid_cli import fit
from samegrid_cli.flags import rebalance_argument, rebalancing_of

if TYPE_CHECKING:
    from samegrid.runs.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--problem",
        required=True,
        help="a problem file or bundled name, for its horizon, risk aversion, limits and costs",
    )
    add("--start", required=True, metavar="YYYY-MM", help="the first period to trade")
    add(
        "--refit-years",
        type=float,
        metavar="N",
        help="the years between refits (default: the horizon, or 5 if that is shorter)",
    )
    add(
        "--policy",
        metavar="P",
        help="also follow your own rule, in any form that verify takes; a .py or .pt2 file is run",
    )
    rebalance_argument(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder for the results")
    add("--resume", action="store_true", help="continue the interrupted backtest in --out")
    fit.add_history_arguments(parser)
    parser.set_defaults(overrides=[])
    parser.epilog = f"Overrides such as seed=3 may follow the flags. {parser.epilog}"


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.runs.defaults import defaults_for
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.config import compose_config
    from samegrid_workflows.setup.inputs import read_inputs
    from samegrid_workflows.setup.problem_argument import is_problem_override

    # FILE... takes every word up to the first flag, overrides too.
    strays = [path for path in arguments.file[1:] if "=" in str(path) and not path.exists()]
    arguments.file = [path for path in arguments.file if path not in strays]
    overrides = [*map(str, strays), *arguments.overrides]
    given, config = read_inputs(arguments.problem, overrides)
    rule = rebalancing_of(arguments)
    folder = RunFolder(arguments.out)
    if not launch.launched():
        _check_unused(folder, arguments.resume)
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)

    from samegrid_workflows.backtesting.plan import plan_backtest

    plan = plan_backtest(fit.request_from(arguments), given, arguments.start, arguments.refit_years)
    # The defaults go with the size of the fitted problem, which may not be that of PROBLEM.
    settings = [word for word in overrides if not is_problem_override(word)]
    config = compose_config(settings, defaults_for(plan.legs[0].document))
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks
        from samegrid_workflows.backtesting.results import publish
        from samegrid_workflows.backtesting.walk import own_rule, walk_forward
        from samegrid_workflows.setup.tracked import tracked

        own = own_rule(arguments.policy, rule, plan) if arguments.policy else None

        def claim() -> None:
            held.enter_context(folder.locked())
            _check_unused(folder, arguments.resume)
            (folder.root / "refits").mkdir(exist_ok=True)

        ranks.on_first(claim)
        config = config.grouped(f"backtest-{given.title}", plan.legs[0].document)
        tracker = held.enter_context(tracked(config, folder, "backtest", plan.legs[0].document))
        accounts = walk_forward(plan, own, config, folder.root / "refits")
        ranks.on_first(lambda: publish(plan, accounts, config.seed, folder.root, tracker))
    return 0


def _check_unused(folder: "RunFolder", resume: bool) -> None:
    contents = {path.name for path in folder.contents()}
    unfinished = "refits" in contents and "backtest.json" not in contents
    if contents and not (resume and unfinished):
        fix = ", or add --resume to continue it" if unfinished else ""
        raise InputError(
            f"{folder.root} already exists and is never overwritten. Choose another --out{fix}."
        )
