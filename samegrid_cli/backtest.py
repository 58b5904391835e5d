"""``samegrid backtest``: walk forward through a history. It is evidence, not a certificate."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samegrid.files.remarks import printable
from samegrid_cli import fit
from samegrid_cli.flags import rebalance_argument, rebalancing_of, spending_argument

if TYPE_CHECKING:
    from samegrid_workflows.setup.config import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--problem",
        required=True,
        help="a problem file or bundled name; all but its market is used",
    )
    add("--start", metavar="YYYY-MM", help="the first period to trade; a life does not need it")
    add(
        "--refit-years",
        type=float,
        metavar="N",
        help="the years between refits (default: the horizon, or 5 if that is shorter; for "
        "a life, a quarter of the span of its starts)",
    )
    add(
        "--policy",
        metavar="P",
        help="also follow your own rule, in any form that verify takes or as weights by date; a "
        ".py or .pt2 file is run",
    )
    spending_argument(parser)
    rebalance_argument(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder for the results")
    add("--resume", action="store_true", help="continue the interrupted backtest in --out")
    fit.add_history_arguments(parser)
    parser.set_defaults(overrides=[])
    parser.epilog = f"Overrides such as seed=3 may follow the flags. {parser.epilog}"


def separate_overrides(arguments: argparse.Namespace) -> None:
    """FILE... takes every word up to the first flag, overrides too."""
    strays = [path for path in arguments.file[1:] if "=" in str(path) and not path.exists()]
    arguments.file = [path for path in arguments.file if path not in strays]
    arguments.overrides = [*map(str, strays), *arguments.overrides]


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.jobs.console import is_first, warn
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.backtesting.folder import check_unused, claimed
    from samegrid_workflows.setup.inputs import read_inputs
    from samegrid_workflows.setup.unused import warn_of_ignored

    out = arguments.out
    if not launch.launched():
        check_unused(out, arguments.resume)
    given, config = read_inputs(arguments.problem, arguments.overrides)
    rule = rebalancing_of(arguments)
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)

    if "costs" in given.document:
        warn_of_ignored("training with costs", arguments.overrides)
    with launch.joined(config.trainer):
        from samegrid.jobs import ranks
        from samegrid_workflows.backtesting.job import prepared
        from samegrid_workflows.backtesting.plan import plan_backtest
        from samegrid_workflows.setup.tracked import tracked

        request = fit.request_from(arguments)
        plan = plan_backtest(request, given, arguments.start, arguments.refit_years)
        follow = prepared(plan, arguments.policy, arguments.spending, rule)
        warn(map(printable, plan.remarks.warnings))
        fitted = plan.legs[0].document
        config = _sized(arguments.overrides, fitted).grouped(f"backtest-{given.title}", fitted)
        with (
            claimed(out, arguments.resume),
            tracked(config, RunFolder(out), "backtest", fitted) as tracker,
        ):
            result = follow(config, out)
            ranks.on_first(lambda: result.write(out))
            if is_first():
                result.log(out, tracker)
                print(f"{result}\nWritten to {out}: {', '.join(result.files())}", flush=True)
    return 0


def _sized(overrides: list[str], fitted: dict[str, Any]) -> "Config":
    """The defaults go with the size of the fitted problem, which may not be that of --problem."""
    from samegrid.runs.defaults import defaults_for
    from samegrid_workflows.setup.config import compose_config
    from samegrid_workflows.setup.problem_argument import is_problem_override

    settings = [word for word in overrides if not is_problem_override(word)]
    return compose_config(settings, defaults_for(fitted))
