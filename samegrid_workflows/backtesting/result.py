"""What a backtest found: its tables, its summary, its files and its record in W&B."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samegrid import __version__
from samegrid.backtest.account import Account
from samegrid.backtest.performance import FEWEST_PERIODS, differences, performance
from samegrid.files.remarks import counted, printable
from samegrid.files.storage import strict_json, write_atomically
from samegrid.files.tables import text_table, write_table
from samegrid_workflows.backtesting.folder import FILES, RECORD
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.backtesting.plot import CAVEAT, plot
from samegrid_workflows.result import JobResult
from verify.certificate import finite_or_null
from verify.tracking import Tracker

_MEASURES = {
    "return": "return",
    "volatility": "volatility",
    "max_drawdown": "worst drawdown",
    "turnover": "turnover",
    "costs": "costs",
    "certainty_equivalent": "certainty equivalent",
}


@dataclass(frozen=True, repr=False, eq=False)
class BacktestResult(JobResult):
    """What ``backtest`` returns. ``record`` has the fields of ``backtest.json``."""

    plan: BacktestPlan
    accounts: dict[str, Account]
    record: dict[str, Any]

    @property
    def returns(self) -> pd.DataFrame:
        """Simple returns after costs, by the period's last day and the strategy."""
        by_name = {name: account.returns for name, account in self.accounts.items()}
        return pd.DataFrame(by_name, self._dates)

    @property
    def weights(self) -> pd.DataFrame:
        """The trained policy's weights in each period, by its last day and the asset."""
        return self.weights_of("trained")

    @property
    def figures(self) -> pd.DataFrame:
        """The summary's first table, by strategy, as decimals."""
        return pd.DataFrame.from_dict(self.record["strategies"], orient="index")

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

    def weights_of(self, strategy: str) -> pd.DataFrame:
        """As ``weights``, for any column of ``returns``."""
        weights = np.array(self.accounts[strategy].weights)
        return pd.DataFrame(weights, self._dates, self.plan.sample.assets)

    def summary(self) -> str:
        record, strategies = self.record, self.record["strategies"]
        levels = [
            [printable(name), *(f"{figures[measure]:.2%}" for measure in _MEASURES)]
            for name, figures in strategies.items()
        ]
        gaps = [
            [printable(name), *(_gap(**figures[measure]) for measure in _MEASURES)]
            for name, figures in record["trained_minus"].items()
        ]
        ruined = [name for name, figures in strategies.items() if figures["return"] <= -1]
        span = counted(record["periods"], self.plan.sample.every)
        lines = [
            *map(printable, record["notes"]),
            "",
            f"Backtest of {printable(self.plan.title)}: {span}, {record['first']} to "
            f"{record['last']}, {counted(len(record['refits']), 'fit')}. Rates are a year, after "
            "costs.",
            text_table(["strategy", *_MEASURES.values()], levels).replace("nan%", "-   "),
            "",
            "The trained policy less each other strategy, in points, ± one standard error:",
            text_table(["less", *_MEASURES.values()], gaps),
            *(f"{printable(name)} lost everything in one period." for name in ruined),
        ]
        if record["periods"] < FEWEST_PERIODS:
            lines.append(f"Standard errors need at least {FEWEST_PERIODS} periods.")
        if self.warnings:
            lines.append(f"Read these figures with the {counted(len(self.warnings), 'warning')}.")
        return "\n".join([*lines, CAVEAT])

    def to_json(self) -> str:
        return strict_json(finite_or_null(self.record))

    @property
    def _dates(self) -> pd.DatetimeIndex:
        return self.plan.sample.ends[self.plan.traded].rename("date")


def result_of(plan: BacktestPlan, accounts: dict[str, Account], seed: int) -> BacktestResult:
    sample, problem = plan.sample, plan.legs[0].document
    terms = sample.per_year, problem["risk_aversion"]
    record = {
        "samegrid": __version__,
        "caveat": CAVEAT,
        "first": plan.legs[0].label,
        "last": sample.labels[-1],
        "periods": len(accounts["trained"].returns),
        "periods_per_year": sample.per_year,
        "shrink": plan.request.shrink,
        "seed": seed,
        "problem": {k: v for k, v in problem.items() if k not in ("market", "estimation")},
        "starting_holdings": dict(zip(sample.assets, plan.holdings.tolist(), strict=True)),
        "strategies": {name: performance(account, *terms) for name, account in accounts.items()},
        "trained_minus": differences(accounts, "trained", *terms, seed),
        "refits": [
            {"first": leg.label, "fitted_periods": leg.periods.start, "warnings": leg.warnings}
            for leg in plan.legs
        ],
        "notes": plan.remarks.notes,
        "warnings": plan.remarks.warnings,
    }
    return BacktestResult(plan, accounts, record)


def write_result(result: BacktestResult, root: Path) -> None:
    write_table(root / "weights.csv", *_dated_rows(result.weights))
    write_table(root / "returns.csv", *_dated_rows(result.returns))
    write_atomically(root / "backtest.png", plot(result.plan, result.accounts))
    write_atomically(root / RECORD, result.to_json())  # last: it marks the backtest as finished


def log_result(result: BacktestResult, root: Path, tracker: Tracker) -> None:
    tracker.log_table("returns", *_dated_rows(result.returns))
    tracker.log_summary(
        {
            f"{name}/{measure}": value
            for name, figures in result.record["strategies"].items()
            for measure, value in figures.items()
        }
    )
    tracker.log_artifact("backtest", root, [root / name for name in FILES])


def _dated_rows(frame: pd.DataFrame) -> tuple[list[str], list[list[Any]]]:
    rows = zip(frame.index, frame.to_numpy().tolist(), strict=True)
    return ["date", *frame.columns], [[str(end.date()), *row] for end, row in rows]


def _gap(difference: float, standard_error: float) -> str:
    error = f" ± {100 * standard_error:.2f}" if math.isfinite(standard_error) else ""
    return f"{100 * difference:+z.2f}{error}" if math.isfinite(difference) else "-"
