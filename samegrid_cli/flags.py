"""Arguments that several commands share."""

import argparse
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.model.rebalancing import RULES, Rebalancing

if TYPE_CHECKING:
    from samegrid.model.market import Market

OVERRIDES_HELP = "Hydra overrides, such as verify.seed=3 verify.confidence=0.99"


def run_folder_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a run folder; nothing in it is ever run")
    parser.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE", help=OVERRIDES_HELP)
    market_argument(parser)


def market_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--problem", metavar="FILE.py:NAME", help="for a market written in Python; the file is run"
    )


def market_of(arguments: argparse.Namespace) -> "Market | None":
    from samegrid_workflows.setup.problem_argument import python_problem

    return python_problem(arguments.problem).market if arguments.problem else None


def rebalance_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rebalance", metavar="RULE", help=f"when to trade back to --policy: {RULES}"
    )


def rebalancing_of(arguments: argparse.Namespace) -> Rebalancing:
    if arguments.rebalance is None:
        return Rebalancing()
    if not arguments.policy:
        raise InputError("--rebalance is the rule for your own mix. Give the mix with --policy.")
    return Rebalancing.parse(arguments.rebalance)
