"""``--holdings``, and the trades that take them to a policy's weights."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.remarks import printable
from samegrid.files.tables import text_table
from samegrid.jobs.console import warn
from samegrid.model.costs import check_holdings
from samegrid.model.holdings import Trade, cost_rates, trade
from samegrid.model.problem import Problem


def read_holdings(words: Sequence[str], assets: Sequence[str]) -> list[float]:
    """From ``NAME=WEIGHT`` words or one table. An asset that is left out is not held."""
    if len(words) == 1 and ("=" not in words[0] or Path(words[0]).is_file()):
        return check_holdings(_from_table(Path(words[0]), assets), assets, "--holdings")
    given: dict[str, float] = {}
    for word in words:
        name, equals, value = (part.strip() for part in word.rpartition("="))
        if not equals:
            raise InputError(f"--holdings takes NAME=WEIGHT words or one file; got {word!r}.")
        if name in given:
            raise InputError(f"--holdings gives {name} twice. Keep one.")
        scale = 100 if value.endswith("%") else 1
        given[name] = entries.number(value.removesuffix("%"), f"--holdings {name}") / scale
    return check_holdings(given, assets, "--holdings")


def _from_table(path: Path, assets: Sequence[str]) -> list[float]:
    from samegrid.files.policy_table import read_policy_table

    if not path.exists():
        raise InputError(f"--holdings takes NAME=WEIGHT words or a file; there is no file {path}.")
    table = read_policy_table(path, assets, holdings=True)
    warn(table.notes)
    weights = table.weights[0]
    if 1e-9 < weights.sum() - 1 < table.rounding[0] * (weights != 0).sum():
        warn([f"the holdings add up to {weights.sum():.6g} by rounding, and are scaled to 1."])
        weights = weights / weights.sum()
    return list(weights.tolist())


def trades_to(problem: Problem, weights: list[list[float]], holdings: list[float]) -> Trade:
    """The trade to each row of ``weights``; it is free in a problem without costs."""
    held = torch.tensor([holdings], dtype=torch.float64)
    rates = cost_rates(problem) if problem.costs else 0 * held[0]
    return trade(held.new_tensor(weights), held.expand(len(weights), -1), rates)


def trade_record(
    problem: Problem, weights: list[float], holdings: list[float], wealth: float | None
) -> dict[str, Any]:
    """Trades and their cost, as shares of the wealth before trading, and in money if given."""
    made, assets = trades_to(problem, [weights], holdings), problem.market.assets
    trades = dict(zip(assets, (made.amounts[0] + 0.0).tolist(), strict=True))
    cost = max(0.0, 1 - float(made.kept)) if any(trades.values()) else 0.0
    record = {"holdings": dict(zip(assets, holdings, strict=True)), "trades": trades, "cost": cost}
    if wealth is None:
        return record
    in_money = {asset: wealth * share for asset, share in trades.items()}
    return record | {"wealth": wealth, "trades_in_money": in_money, "cost_in_money": wealth * cost}


def trade_table(record: Mapping[str, Any], weights: Mapping[str, float]) -> str:
    wealth, cost = record.get("wealth"), record["cost"]

    def row(name: str, held: float, share: float, after: float) -> list[str]:
        money = [f"{wealth * share:+,.2f}" if share else ""] if wealth else []
        change = f"{share:+.2%}" if share else "none"
        return [printable(name), f"{held:z.2%}", change, *money, f"{after:z.2%}"]

    held, trades = record["holdings"], record["trades"]
    rows = [
        ["asset", "held", "trade", *["in money"] * bool(wealth), "after"],
        *(row(asset, held[asset], trades[asset], weights[asset]) for asset in weights),
        row(
            "(cash)",
            1 - sum(held.values()),
            round(-sum(trades.values()) - cost, 12),
            1 - sum(weights.values()),
        ),
    ]
    lines = [text_table(rows[0], rows[1:], right=True, indent="  ")]
    if cost:
        money = f", or {wealth * cost:,.2f}" if wealth else ""
        lines.append(f"  The trades cost {1e4 * cost:.2f} bp of wealth{money}.")
    return "\n".join(lines)
