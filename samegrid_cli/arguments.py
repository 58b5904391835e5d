"""The command line. Nothing heavy is imported here, so ``--help`` is immediate."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from conf import bundled_problems
from samegrid import __version__
from samegrid_cli import backtest, compare, fit, model_risk, rebalance, spending, stress
from samegrid_cli.flags import (
    OVERRIDES_HELP,
    project_argument,
    rebalance_argument,
    run_folder_arguments,
    spending_argument,
)

_STATUS = "Exit status: 0 done (and accepted), 1 failed, 2 bad input, 3 rejected or undecided."


class _SingleValue(argparse.Action):
    """Stores a value as argparse does, but keeps note of an earlier one that it replaces."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if flag and (earlier := namespace.given_flags.get(flag, value)) != value:
            namespace.repeated_flags += ((flag, earlier, value),)
        namespace.given_flags = namespace.given_flags | {flag: value}
        setattr(namespace, self.dest, value)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="samegrid",
        description="Train constrained dynamic portfolio policies and certify how good they are.",
        epilog=_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"samegrid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module, purpose, add_arguments in (
        ("run", "train", "train, then verify", _training),
        ("train", "train", "train a dual and a policy", _training),
        ("verify", "audit", "certify a run's policy, or your own", _verify),
        ("weights", "weights", "what to hold, trade and spend at one state", _weights),
        ("rebalance", "rebalance", "compare a mix's rebalancing rules", rebalance.add_arguments),
        ("spending", "spending", "compare the usual spending rules", spending.add_arguments),
        ("stress", "stress", "what a policy loses to estimation error", stress.add_arguments),
        ("model-risk", "model_risk", "a policy's loss in other models", model_risk.add_arguments),
        ("compare", "compare", "what a limit or a cost takes", compare.add_arguments),
        ("fit", "fit", "estimate a problem file from a history", fit.add_arguments),
        ("backtest", "backtest", "walk forward through a history", backtest.add_arguments),
        ("study", "study", "reproduce a published study, or measure coverage", _study),
    ):
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=_STATUS, allow_abbrev=False
        )
        command.set_defaults(module=module, given_flags={}, repeated_flags=())
        command.register("action", None, _SingleValue)
        add_arguments(command)
    # Overrides may stand before, between or after the flags.
    arguments, rest = parser.parse_known_args(argv)
    stray = [word for word in rest if word.startswith("-") or not hasattr(arguments, "overrides")]
    if stray:
        parser.error(f"unrecognized arguments: {' '.join(stray)}")
    if rest:
        arguments.overrides = [*arguments.overrides, *rest]
    if arguments.command in ("backtest", "model-risk"):
        backtest.separate_overrides(arguments)
    arguments.argv = list(argv)
    return arguments


def _training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a problem file, file.py:name (which is run), or one of: "
        + ", ".join(bundled_problems()),
    )
    parser.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE", help=OVERRIDES_HELP)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in runs/")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep, as in seed=1,2,3")
    parser.add_argument(
        "--network",
        action="append",
        default=[],
        metavar="FILE.py:NAME",
        help="NAME() returns your own hidden layers; the file is run. With --multirun, list "
        "several, as in nets.py:small,large",
    )
    parser.add_argument("-c", "--cfg", choices=["job"], help="print the settings, and do nothing")


def _verify(parser: argparse.ArgumentParser) -> None:
    run_folder_arguments(parser)
    parser.add_argument(
        "--policy",
        metavar="P",
        help="a table (CSV, TSV, xlsx), file.py:name, an .onnx or torch.export .pt2 file, or "
        "another run's folder. A .py or .pt2 file can run code: name only one that you trust. "
        "Only a file named on the command line is ever run.",
    )
    rebalance_argument(parser)
    spending_argument(parser)
    project_argument(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write here and leave DIR untouched"
    )
    parser.add_argument(
        "--all-checkpoints", action="store_true", help="also audit every snapshot saved in training"
    )


def _weights(parser: argparse.ArgumentParser) -> None:
    run_folder_arguments(parser)
    parser.add_argument(
        "--step", type=int, metavar="K", help="the date; default: 0, today, or all with --grid"
    )
    parser.add_argument(
        "--state",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="predictor values in the file's units; default: their starting values",
    )
    parser.add_argument(
        "--holdings",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=WEIGHT|FILE",
        help="the weights before trading, or tables of weights or values; default: the problem's",
    )
    parser.add_argument("--map", metavar="FILE", help="a table that gives each security's asset")
    parser.add_argument("--column", metavar="HEADING", help="the column of --holdings to use")
    parser.add_argument("--sheet", metavar="N|NAME|all", help="the sheet of --holdings to use")
    parser.add_argument(
        "--wealth",
        type=float,
        help="shows trades in money; with cash flows, the savings before the date's income",
    )
    parser.add_argument("--age", type=float, help="the date as an age, in place of --step")
    parser.add_argument("--income", type=float, help="with cash flows: the date's, a year")
    parser.add_argument("--wage", type=float, help="pay's lasting level over the problem's own")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="write the trades here too")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--grid", type=Path, metavar="FILE.csv", help="export the policy over all dates and a grid"
    )
    parser.add_argument(
        "--points",
        type=int,
        help="grid points for each predictor not in --state; default: 41 for one, fewer for more",
    )


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        help="merton, highdim, one_asset, two_asset, pilot, coverage, costs, costs_coverage, "
        "lifecycle, life_coverage, market_coverage or stress",
    )
    parser.add_argument(
        "overrides", nargs="*", default=[], metavar="OVERRIDE", help="such as budget=paper"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: studies/NAME; it is resumed"
    )
