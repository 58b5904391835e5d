"""What every backtest's result has: its record, its files and its entry in W&B."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from samegrid import __version__
from samegrid.files.remarks import counted
from samegrid.files.storage import strict_json, write_atomically
from samegrid.files.tables import write_table
from samegrid_workflows.backtesting.folder import PICTURE, RECORD
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.backtesting.plot import CAVEAT
from samegrid_workflows.result import JobResult
from verify.certificate import finite_or_null
from verify.tracking import Tracker

Rows = tuple[list[str], list[list[Any]]]


@dataclass(frozen=True, repr=False, eq=False)
class BacktestRecord(JobResult):
    """``record`` has the fields of ``backtest.json``."""

    plan: BacktestPlan
    record: dict[str, Any]

    @property
    @abstractmethod
    def returns(self) -> pd.DataFrame:
        """Simple returns, with a column for each strategy."""

    @abstractmethod
    def weights_of(self, strategy: str) -> pd.DataFrame:
        """As ``weights``, for any column of ``returns``."""

    @abstractmethod
    def tables(self) -> dict[str, Rows]:
        """The header and rows of each CSV file, by its stem."""

    @abstractmethod
    def picture(self) -> bytes:
        """A PNG."""

    @property
    def weights(self) -> pd.DataFrame:
        """The trained policy's weights, with a column for each asset."""
        return self.weights_of("trained")

    @property
    def figures(self) -> pd.DataFrame:
        """The summary's first table, by strategy, as decimals."""
        return pd.DataFrame.from_dict(self.record["strategies"], orient="index")

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

    def warning_count(self) -> list[str]:
        count = len(self.warnings)
        return [f"Read these figures with the {counted(count, 'warning')}."] * bool(count)

    def to_json(self) -> str:
        return strict_json(finite_or_null(self.record))

    def files(self) -> list[str]:
        return [*(f"{name}.csv" for name in self.tables()), PICTURE, RECORD]

    def write(self, root: Path) -> None:
        for name, rows in self.tables().items():
            write_table(root / f"{name}.csv", *rows)
        write_atomically(root / PICTURE, self.picture())
        write_atomically(root / RECORD, self.to_json())  # last: it marks the backtest as finished

    def log(self, root: Path, tracker: Tracker) -> None:
        tracker.log_table("returns", *self.tables()["returns"])
        tracker.log_summary(
            {
                f"{name}/{measure}": value
                for name, figures in self.record["strategies"].items()
                for measure, value in figures.items()
            }
        )
        tracker.log_artifact("backtest", root, [root / name for name in self.files()])


def common_record(plan: BacktestPlan, seed: int) -> dict[str, Any]:
    problem = plan.legs[0].document
    return {
        "samegrid": __version__,
        "caveat": CAVEAT,
        "first": plan.legs[0].label,
        "last": plan.sample.labels[-1],
        "periods_per_year": plan.sample.per_year,
        "shrink": plan.request.shrink,
        "seed": seed,
        "problem": {k: v for k, v in problem.items() if k not in ("market", "estimation")},
        "refits": [
            {"first": leg.label, "fitted_periods": leg.periods.start, "warnings": leg.warnings}
            for leg in plan.legs
        ],
        "notes": plan.remarks.notes,
        "warnings": plan.remarks.warnings,
    }
