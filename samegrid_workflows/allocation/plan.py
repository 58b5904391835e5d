"""With cash flows: what to spend and hold at one state."""

import textwrap
from dataclasses import dataclass
from typing import Any

from samegrid.files.remarks import printable
from samegrid.files.tables import text_table
from samegrid_workflows.allocation.household import Means
from verify.report.labels import money


@dataclass(frozen=True)
class SpendingPlan:
    means: Means
    age: float | None
    spending: float | None  # a year; None if the problem has no spending
    savings: float  # what is invested until the next date
    weights: dict[str, float]

    def record(self) -> dict[str, Any]:
        means = self.means
        return {
            "age": self.age,
            "wealth": means.wealth,
            "income": means.income,
            "wage": means.wage,
            "spending": self.spending,
            "savings": self.savings,
            "weights_in_money": {name: self.savings * own for name, own in self.weights.items()},
            "assumed": means.assumed,
            "outside_training": means.unfamiliar,
        }

    def summary(self) -> str:
        means, lines = self.means, []
        if self.spending is not None:
            lines.append(f"  Spend {money(self.spending)} a year{self._source(self.spending)}.")
        if self.savings > 0:
            shares = {printable(name): weight for name, weight in self.weights.items()}
            rows = [
                [name, f"{share:z.2%}", money(round(self.savings * share, 6))]
                for name, share in (*shares.items(), ("(cash)", 1 - sum(self.weights.values())))
            ]
            lines.append(f"  Invest {money(self.savings)} until the next date:")
            lines.append(
                text_table(["asset", "weight", "in money"], rows, right=True, indent="    ")
            )
        else:
            lines.append("  Nothing is left to invest.")
        notes = [*means.assumed, *(f"Caution: {note}" for note in means.unfamiliar)]
        return "\n".join([*lines, *(textwrap.fill(note, 100) for note in notes)])

    def _source(self, spending: float) -> str:
        draw, income = spending - self.means.income, self.means.income
        if abs(draw) <= 1e-9 * income:
            return ", which is all the income"
        if draw < 0:
            return f", and save {money(-draw)} a year of the income"
        rate = f"{draw / self.means.wealth:.1%} of the wealth"
        return f": the income, and {money(draw)} ({rate})" if income else f", or {rate}"
