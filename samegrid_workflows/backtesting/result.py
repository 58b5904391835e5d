"""What the backtest of a lump sum found: its tables and its summary."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samegrid.backtest.account import Account
from samegrid.backtest.performance import FEWEST_PERIODS, differences, performance
from samegrid.files.remarks import counted, printable
from samegrid.files.tables import text_table
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.backtesting.plot import CAVEAT, plot
from samegrid_workflows.backtesting.record import BacktestRecord, Rows, common_record

_MEASURES = {
    "return": "return",
    "volatility": "volatility",
    "max_drawdown": "worst drawdown",
    "turnover": "turnover",
    "costs": "costs",
    "certainty_equivalent": "certainty equivalent",
}


@dataclass(frozen=True, repr=False, eq=False)
class BacktestResult(BacktestRecord):
    """What ``backtest`` returns."""

    accounts: dict[str, Account]

    @property
    def returns(self) -> pd.DataFrame:
        """Simple returns after costs, by the period's last day and the strategy."""
        by_name = {name: account.returns for name, account in self.accounts.items()}
        return pd.DataFrame(by_name, self._dates)

    def weights_of(self, strategy: str) -> pd.DataFrame:
        """Its weights in each period, by the period's last day and the asset."""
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
        return "\n".join([*lines, *self.warning_count(), CAVEAT])

    def tables(self) -> dict[str, Rows]:
        return {"weights": _dated_rows(self.weights), "returns": _dated_rows(self.returns)}

    def picture(self) -> bytes:
        return plot(self.plan, self.accounts)

    @property
    def _dates(self) -> pd.DatetimeIndex:
        return self.plan.sample.ends[self.plan.traded].rename("date")


def result_of(plan: BacktestPlan, accounts: dict[str, Account], seed: int) -> BacktestResult:
    sample, problem = plan.sample, plan.legs[0].document
    terms = sample.per_year, problem["risk_aversion"]
    record = common_record(plan, seed) | {
        "periods": len(accounts["trained"].returns),
        "starting_holdings": dict(zip(sample.assets, plan.holdings.tolist(), strict=True)),
        "strategies": {name: performance(account, *terms) for name, account in accounts.items()},
        "trained_minus": differences(accounts, "trained", *terms, seed),
    }
    return BacktestResult(plan, record, accounts)


def _dated_rows(frame: pd.DataFrame) -> Rows:
    rows = zip(frame.index, frame.to_numpy().tolist(), strict=True)
    return ["date", *frame.columns], [[str(end.date()), *row] for end, row in rows]


def _gap(difference: float, standard_error: float) -> str:
    error = f" ± {100 * standard_error:.2f}" if math.isfinite(standard_error) else ""
    return f"{100 * difference:+z.2f}{error}" if math.isfinite(difference) else "-"
