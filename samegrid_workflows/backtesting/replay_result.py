"""What the replays of a life found: their tables and their summary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from samegrid.backtest.replay import ReplayedLives, sure_amount
from samegrid.files.remarks import counted, printable
from samegrid.files.tables import text_table
from samegrid.model.problem import Problem
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.backtesting.plot import CAVEAT, plot_lives
from samegrid_workflows.backtesting.record import BacktestRecord, Rows, common_record
from verify.policies.arguments import spends
from verify.report.labels import rough_money
from verify.report.retirement import DEEP_CUT, first_draw, setbacks

_HEADINGS = {
    "certainty_equivalent": "sure equivalent",
    "worst_life": "in the worst life",
    "worst_start": "which starts",
    "lowest_spending": "lowest spending",
    "ran_out": "savings ran out",
    "deep_cut": "deep cut",
    "median_final_wealth": "middle final wealth",
}


@dataclass(frozen=True, repr=False, eq=False)
class ReplayResult(BacktestRecord):
    """What ``backtest`` returns for a life. The frames have a row for each start and age."""

    lives: dict[str, ReplayedLives]

    @property
    def returns(self) -> pd.DataFrame:
        """Each strategy's return on its savings over the step."""
        return self._by_strategy("returns")

    @property
    def spending(self) -> pd.DataFrame:
        """Each strategy's spending a year."""
        return self._by_strategy("spending")

    @property
    def wealth(self) -> pd.DataFrame:
        """Each strategy's wealth before the date's income, and at the horizon."""
        return self._by_strategy("wealth")

    def weights_of(self, strategy: str) -> pd.DataFrame:
        weights = self.lives[strategy].weights
        rows = weights.swapaxes(0, 1).reshape(-1, weights.shape[2])
        return pd.DataFrame(rows, self._index(len(weights)), self.plan.sample.assets)

    def summary(self) -> str:
        record, problem = self.record, self.plan.problems[0]
        keys = list(record["strategies"]["trained"])
        rows = [
            [printable(name), *(_cell(key, figures[key]) for key in keys)]
            for name, figures in record["strategies"].items()
        ]
        sure = "spending a year" if spends(problem) else "final wealth"
        lines = [
            *map(printable, record["notes"]),
            "",
            f"Backtest of {printable(self.plan.title)}: a life of {problem.horizon:g} years from "
            f"each of {counted(record['starts'], 'start')}, {record['first']} to "
            f"{record['last_start']}, on {counted(len(record['refits']), 'fit')}.",
            text_table(["strategy", *(_HEADINGS[key] for key in keys)], rows),
            "",
            f"The sure equivalent is the {sure} that is as good as a life from a start at random.",
        ]
        if spends(problem):
            lines.append(
                f"The shares are of the starts, for one who lives to the horizon. A deep cut is "
                f"{DEEP_CUT:.0%} or more below the spending on reaching {record['setbacks_from']}."
            )
        lines.append(
            f"The lives overlap: the history holds only {record['separate_lives']:.1f} separate "
            "ones, so these shares and ranks are no chances, and have no standard errors."
        )
        return "\n".join([*lines, *self.warning_count(), CAVEAT])

    def tables(self) -> dict[str, Rows]:
        names = "weights", "returns", "wealth", *["spending"] * spends(self.plan.problems[0])
        frames = {name: getattr(self, name) for name in names}
        return {
            name: (
                [*frame.index.names, *frame.columns],
                [
                    [str(start.date()), age, *row]
                    for (start, age), row in zip(frame.index, frame.values.tolist(), strict=True)
                ],
            )
            for name, frame in frames.items()
        }

    def picture(self) -> bytes:
        return plot_lives(self.plan, self.lives)

    def _by_strategy(self, part: str) -> pd.DataFrame:
        columns = {name: getattr(lives, part) for name, lives in self.lives.items()}
        flat = {name: values.T.ravel() for name, values in columns.items()}
        return pd.DataFrame(flat, self._index(len(columns["trained"])))

    def _index(self, dates: int) -> pd.MultiIndex:
        problem, starts = self.plan.problems[0], self.plan.sample.starts[self.plan.starts]
        names = "start", "year" if problem.age is None else "age"
        return pd.MultiIndex.from_product([starts, problem.timeline.dates[:dates]], names=names)


def replay_result(plan: BacktestPlan, lives: dict[str, ReplayedLives], seed: int) -> ReplayResult:
    problem, labels = plan.problems[0], [plan.sample.labels[start] for start in plan.starts]
    drawing = first_draw(lives["trained"])
    strategies = {name: _figures(problem, own, labels, drawing) for name, own in lives.items()}
    years = (plan.starts[-1] - plan.starts[0]) / plan.sample.per_year + problem.horizon
    record = common_record(plan, seed) | {
        "starts": len(labels),
        "last_start": labels[-1],
        "separate_lives": years / problem.horizon,
        "setbacks_from": problem.timeline.name(drawing) if spends(problem) else None,
        "strategies": strategies,
    }
    return ReplayResult(plan, record, lives)


def _figures(
    problem: Problem, lives: ReplayedLives, labels: list[str], drawing: int
) -> dict[str, Any]:
    each = torch.tensor(lives.equivalent[0])
    equal = torch.full_like(each, 1 / len(each))
    figures = {
        "certainty_equivalent": float(sure_amount(each.log(), equal, problem.risk_aversion)),
        "worst_life": float(each.min()),
        "worst_start": labels[int(each.argmin())],
    }
    if spends(problem):
        found = setbacks(lives, drawing)
        figures["lowest_spending"] = float(lives.spending.min())
        figures["ran_out"] = float(found.no_savings.any(axis=0).mean())
        figures["deep_cut"] = float(found.deep_cut.any(axis=0).mean())
    return figures | {"median_final_wealth": float(np.median(lives.wealth[-1]))}


def _cell(key: str, figure: Any) -> str:
    if key in ("ran_out", "deep_cut"):
        return f"{math.ceil(1000 * figure - 1e-9) / 1000:.1%}"  # one start is never shown as none
    return figure if isinstance(figure, str) else rough_money(figure)
