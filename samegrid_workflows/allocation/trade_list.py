"""The trades that take some holdings to the policy's weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from samegrid.files.remarks import printable
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid_workflows.allocation.household import Means
from samegrid_workflows.allocation.query import PolicyAnswer, PolicyQuery
from samegrid_workflows.result import TableResult


@dataclass(frozen=True, repr=False)
class TradeList(TableResult):
    """Trades and their cost are shares of the wealth before trading; weights, of what is left."""

    weights: dict[str, float]
    holdings: dict[str, float]
    trades: dict[str, float]
    cost: float
    wealth: float | None
    paid_in: float = 0.0  # the date's income less its spending, also as a share of the wealth

    @classmethod
    def of(cls, query: PolicyQuery, answer: PolicyAnswer, means: Means | None) -> Self:
        columns = answer.weights[0].tolist(), query.holdings or (), answer.trades[0].tolist()
        assets, added = query.run.problem.market.assets, float(answer.kept) - 1
        after, before, trades = (dict(zip(assets, column, strict=True)) for column in columns)
        if means:
            return cls(after, before, trades, 0.0, means.wealth, added)
        cost = max(0.0, -added) if any(trades.values()) else 0.0
        return cls(after, before, trades, cost, query.wealth if query.in_money else None)

    def record(self) -> dict[str, Any]:
        record = {key: getattr(self, key) for key in ("weights", "holdings", "trades", "cost")}
        if (wealth := self.wealth) is None:
            return record
        in_money = {asset: wealth * share for asset, share in self.trades.items()}
        record |= {"wealth": wealth, "trades_in_money": in_money}
        return record | {"cost_in_money": wealth * self.cost}

    def to_json(self) -> str:
        return strict_json(self.record())

    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        header = ["asset", "holding", "weight", "trade"]
        rows: list[list[Any]] = [
            [asset, self.holdings[asset], weight, self.trades[asset]]
            for asset, weight in self.weights.items()
        ]
        if (wealth := self.wealth) is None:
            return header, rows
        header += ["holding_in_money", "trade_in_money"]
        return header, [[*row, wealth * row[1], wealth * row[3]] for row in rows]

    def summary(self) -> str:
        wealth, cost, held, trades = self.wealth, self.cost, self.holdings, self.trades

        def row(name: str, before: float, share: float, after: float) -> list[str]:
            money = [f"{wealth * share:+,.2f}" if share else ""] if wealth else []
            change = f"{share:+.2%}" if share else "none"
            return [printable(name), f"{before:z.2%}", change, *money, f"{after:z.2%}"]

        rows = [row(name, held[name], trades[name], after) for name, after in self.weights.items()]
        spent = round(self.paid_in - sum(trades.values()) - cost, 12)
        rows.append(row("(cash)", 1 - sum(held.values()), spent, 1 - sum(self.weights.values())))
        header = ["asset", "held", "trade", *["in money"] * bool(wealth), "after"]
        table = text_table(header, rows, right=True, indent="  ")
        if self.paid_in and wealth:
            way = "income that is saved" if self.paid_in > 0 else "spending beyond the income"
            table += f"\n  The trades allow for {abs(wealth * self.paid_in):,.2f} of {way}."
        money = f", or {wealth * cost:,.2f}" if wealth else ""
        return table + f"\n  The trades cost {1e4 * cost:.2f} bp of wealth{money}." * bool(cost)
