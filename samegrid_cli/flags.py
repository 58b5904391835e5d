"""Arguments that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError
from samegrid.files.tables import write_table
from samegrid.jobs.console import is_first
from samegrid.model.rebalancing import RULES, Rebalancing

if TYPE_CHECKING:
    from samegrid.model.market import Market
    from samegrid.runs.frozen import FrozenRun
    from samegrid_workflows.result import TableResult
    from verify.policies.files import PolicyFile

RULES_HELP = RULES.replace("%", "%%")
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


def table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="also save the table")


def show_table(result: "TableResult", arguments: argparse.Namespace) -> None:
    """Print the result, and then save its table: a failure to write loses nothing."""
    if is_first():
        print(result.to_json().rstrip() if arguments.json else result.summary(), flush=True)
        if arguments.out:
            write_table(arguments.out, *result.rows())


class _JoinRules(argparse.Action):
    """A calendar and a band may come as two flags."""

    def __call__(self, parser: Any, namespace: Any, rule: Any, flag: str | None = None) -> None:
        earlier = namespace.rebalance
        namespace.rebalance = rule if earlier in (None, rule) else f"{earlier}+{rule}"


def rebalance_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rebalance",
        metavar="RULE",
        action=_JoinRules,
        help=f"when to trade back to --policy: {RULES_HELP}",
    )


def rebalancing_of(arguments: argparse.Namespace) -> Rebalancing:
    if arguments.rebalance is None:
        return Rebalancing()
    if not arguments.policy:
        raise InputError("--rebalance is the rule for your own mix. Give the mix with --policy.")
    return Rebalancing.parse(arguments.rebalance)


def project_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--project",
        action="store_true",
        help="take --policy with the projection onto the limits as its last layer",
    )


def spending_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--spending",
        metavar="RULE",
        help="with cash flows: fixed=4%%, percent=5%%, annuity=3%%, life, smoothed=5%% or "
        "guardrails=5%%, at any rate, or file.py:name; default: as the policy spends",
    )


def spending_of(arguments: argparse.Namespace) -> str | None:
    """A mistyped rule is refused before anything heavy is loaded."""
    from samegrid.files.user_code import names_code
    from samegrid.kinds.cash_flows.spending_rules import SpendingRule

    rule: str | None = arguments.spending
    if rule is not None and not (names_code(rule) or rule.lower().endswith((".onnx", ".pt2"))):
        SpendingRule.parse(rule)
    return rule


def own_policy_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy", metavar="P", help="your own, as for verify; a .py or .pt2 file can run code"
    )
    rebalance_argument(parser)
    project_argument(parser)
    spending_argument(parser)


def own_policy_loader(
    arguments: argparse.Namespace,
) -> Callable[["FrozenRun"], "PolicyFile | None"]:
    """The rules are checked now. Torch and the policy's file wait for the run."""
    rule, spending = rebalancing_of(arguments), spending_of(arguments)

    def load(run: "FrozenRun") -> "PolicyFile | None":
        from verify.policies.forms import as_policy

        policy, project = arguments.policy or None, arguments.project
        return as_policy(
            policy, run.problem, rule, spending=spending, trained=run.policy, project=project
        )

    return load
