"""A backtest's tables, its summary and its record in W&B."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from samegrid import __version__
from samegrid.backtest.account import Account
from samegrid.backtest.performance import FEWEST_PERIODS, differences, performance
from samegrid.files.remarks import counted, printable
from samegrid.files.storage import strict_json, write_atomically
from samegrid.files.tables import text_table, write_table
from samegrid_workflows.backtesting.plan import Plan
from samegrid_workflows.backtesting.plot import CAVEAT, plot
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
_FILES = ("weights.csv", "returns.csv", "backtest.png", "backtest.json")


def publish(
    plan: Plan, accounts: dict[str, Account], seed: int, root: Path, tracker: Tracker
) -> None:
    record = _record(plan, accounts, seed)
    dates = [str(end.date()) for end in plan.sample.ends[plan.traded]]
    weights = np.array(accounts["trained"].weights).tolist()
    returns = np.column_stack([account.returns for account in accounts.values()]).tolist()
    for name, columns, values in (
        ("weights", plan.sample.assets, weights),
        ("returns", list(accounts), returns),
    ):
        rows = [[date, *row] for date, row in zip(dates, values, strict=True)]
        write_table(root / f"{name}.csv", ["date", *columns], rows)
    write_atomically(root / "backtest.png", plot(plan, accounts))
    # Written last: it marks the backtest as finished.
    write_atomically(root / "backtest.json", strict_json(finite_or_null(record)))

    tracker.log_table("returns", ["date", *accounts], rows)
    tracker.log_summary(
        {
            f"{name}/{measure}": value
            for name, figures in record["strategies"].items()
            for measure, value in figures.items()
        }
    )
    tracker.log_artifact("backtest", root, [root / name for name in _FILES])
    print(_summary(plan, record))
    print(f"Written to {root}: {', '.join(_FILES)}", flush=True)


def _record(plan: Plan, accounts: dict[str, Account], seed: int) -> dict[str, Any]:
    sample, problem = plan.sample, plan.legs[0].document
    terms = sample.per_year, problem["risk_aversion"]
    return {
        "samegrid": __version__,
        "caveat": CAVEAT,
        "first": plan.legs[0].label,
        "last": sample.labels[-1],
        "periods": len(accounts["trained"].returns),
        "periods_per_year": sample.per_year,
        "shrink": plan.shrink,
        "seed": seed,
        "problem": {k: v for k, v in problem.items() if k not in ("market", "estimation")},
        "strategies": {name: performance(account, *terms) for name, account in accounts.items()},
        "trained_minus": differences(accounts, "trained", *terms, seed),
        "refits": [
            {"first": leg.label, "fitted_periods": leg.periods.start, "warnings": leg.warnings}
            for leg in plan.legs
        ],
        "notes": plan.remarks.notes,
        "warnings": plan.remarks.warnings,
    }


def _summary(plan: Plan, record: dict[str, Any]) -> str:
    def gap(difference: float, standard_error: float) -> str:
        error = f" ± {100 * standard_error:.2f}" if math.isfinite(standard_error) else ""
        return f"{100 * difference:+z.2f}{error}" if math.isfinite(difference) else "-"

    levels = [
        [printable(name), *(f"{figures[measure]:.2%}" for measure in _MEASURES)]
        for name, figures in record["strategies"].items()
    ]
    gaps = [
        [printable(name), *(gap(**figures[measure]) for measure in _MEASURES)]
        for name, figures in record["trained_minus"].items()
    ]
    ruined = [name for name, figures in record["strategies"].items() if figures["return"] <= -1]
    span = counted(record["periods"], plan.sample.every)
    lines = [
        *map(printable, plan.remarks.notes),
        "",
        f"Backtest of {printable(plan.title)}: {span}, {record['first']} to {record['last']}, "
        f"{counted(len(plan.legs), 'fit')}. Rates are a year, after costs.",
        text_table(["strategy", *_MEASURES.values()], levels).replace("nan%", "-   "),
        "",
        "The trained policy less each other strategy, in points, ± one standard error:",
        text_table(["less", *_MEASURES.values()], gaps),
        *(f"{printable(name)} lost everything in one period." for name in ruined),
    ]
    if record["periods"] < FEWEST_PERIODS:
        lines.append(f"Standard errors need at least {FEWEST_PERIODS} periods.")
    return "\n".join([*lines, CAVEAT])
