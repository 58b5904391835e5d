"""The schema of a ``market`` section with a table of scenarios. docs/markets.md has the model."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.market_file import check_assets

MAX_SCENARIOS = 5000
MAX_FIGURES = 100_000
MAX_LOG_RETURN = 5.0
_NOT_WITH_A_TABLE = "premium", "volatility", "correlation", "covariance", "predictors"
_LEAST_EIGENVALUE = 1e-8
_LEAST_CHANCE = 1e-6  # of a row under a fair law, over its real chance
_USUAL_VOLATILITY = 0.07, 0.55  # of the riskiest asset


def check_scenarios(content: Mapping[str, Any], step: float) -> tuple[dict[str, Any], list[str]]:
    """The section with every default filled in, and warnings. ``step`` is in years."""
    for key in _NOT_WITH_A_TABLE:
        if content.get(key):
            raise InputError(
                f"market has both scenarios and {key}. Each step draws a row of the table, with "
                f"equal chance whatever came before, so remove {key}."
            )
    optional = ["scenario_years", "predictors"]
    given = entries.section(content, "market", ["rate", "assets", "scenarios"], optional)
    assets = check_assets(given["assets"])
    rows = _rows(given["scenarios"], assets)
    years = entries.positive(given.get("scenario_years", step), "market.scenario_years")
    if abs(years / step - 1) > 0.005:
        raise InputError(
            f"a row of market.scenarios covers {years:.4g} years (market.scenario_years), and a "
            f"step is {step:.4g} (horizon over steps). Set steps to {1 / years:.4g} for each year "
            "of the horizon, or give a table for this step."
        )
    _require_distinct_risks(rows, assets)
    fair_chances(rows, assets)
    market = {
        "rate": entries.number(given["rate"], "market.rate"),
        "assets": assets,
        "predictors": [],
        "scenario_years": years,
        "scenarios": rows.tolist(),
    }
    return market, [] if "scenario_years" in given else _step_warnings(rows, assets, step)


def scenario_covariance(rows: np.ndarray, step: float) -> np.ndarray:
    """Of the log returns, a year."""
    centred = rows - rows.mean(0)
    return centred.T @ centred / len(rows) / step


def fair_chances(rows: np.ndarray, assets: Sequence[str]) -> np.ndarray:
    """Positive chances of the rows under which every asset earns what cash does.

    They exist unless the rows allow an arbitrage, which is refused.
    """
    return _fair_chances(rows.tobytes(), tuple(assets)).copy()


@lru_cache(maxsize=8)
def _fair_chances(table: bytes, assets: tuple[str, ...]) -> np.ndarray:
    from scipy.optimize import linprog

    excess = np.expm1(np.frombuffer(table).reshape(-1, len(assets)))
    scales = np.abs(excess).max(0)
    payoffs, prices = (
        np.vstack([np.ones(len(excess)), (excess / scales).T]),
        np.eye(len(assets) + 1)[0],
    )
    # Every row gets an equal share and more; that share is made as large as it can be.
    columns = np.column_stack([payoffs.mean(1), payoffs])
    solved = linprog(-np.eye(1, len(excess) + 1)[0], A_eq=columns, b_eq=prices)
    if solved.success and solved.x[0] > _LEAST_CHANCE:
        chances = solved.x[1:].clip(min=0) + solved.x[0] / len(excess)
        for _ in range(2):  # from the solver's accuracy to that of rounding
            gap = prices - payoffs @ chances
            chances *= 1 + np.linalg.solve(payoffs * chances @ payoffs.T, gap) @ payoffs
        if (chances > 0).all():
            return chances
    gains = payoffs[1:].T
    best = linprog(-gains.mean(0), -gains, np.full(len(gains), 1e-7), bounds=(-1, 1))
    weights = best.x / scales if best.success else np.zeros(len(assets))
    weights /= max(np.abs(weights).max(), 1e-300)
    largest = [i for i in np.argsort(-np.abs(weights))[:5] if abs(weights[i]) > 1e-6]
    held = ", ".join(f"{weights[i]:+.3g} in {assets[i]}" for i in largest)
    raise InputError(
        f"market.scenarios allows an arbitrage: against cash, holding {held or 'some mix'}"
        f"{' and others' * bool(np.count_nonzero(weights) > 5)} loses in none of the {len(gains)} "
        "rows. Give more rows or fewer assets, and check that they are log returns over cash."
    )


def _rows(content: Any, assets: Sequence[str]) -> np.ndarray:
    listed = content.tolist() if isinstance(content, np.ndarray) else content
    if not isinstance(listed, list | tuple):
        raise InputError(
            "market.scenarios must be a list of rows, each with a log return over cash for every "
            f"asset, or a table's file; got {entries.describe(content)}."
        )
    most = min(MAX_SCENARIOS, MAX_FIGURES // len(assets))
    if not len(assets) < len(listed) <= most:
        raise InputError(
            f"market.scenarios has {len(listed):,} rows; with {len(assets)} "
            f"asset{'s' * (len(assets) > 1)} the limits are {len(assets) + 1} to {most:,}."
        )
    rows = np.array(
        [
            entries.numbers(row, f"market.scenarios[{i}]", len(assets), "asset")
            for i, row in enumerate(listed)
        ]
    )
    for row, column in np.argwhere(np.abs(rows) > MAX_LOG_RETURN)[:1]:
        raise InputError(
            f"market.scenarios[{row}] has {rows[row, column]:g} for {assets[column]}, past the "
            f"limit of ±{MAX_LOG_RETURN:g}. Write log returns as decimals: 0.05 for about 5%."
        )
    return rows


def _require_distinct_risks(rows: np.ndarray, assets: Sequence[str]) -> None:
    for column in np.flatnonzero(rows.std(0) < 1e-10).tolist():
        raise InputError(
            f"market.scenarios has the same return for {assets[column]} in every row. That is "
            "cash, or an arbitrage against it. Remove the asset."
        )
    for returns in (rows, np.expm1(rows)):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(returns, rowvar=False)))
        if values[0] < _LEAST_EIGENVALUE:
            involved = [assets[i] for i in np.argsort(-np.abs(vectors[:, 0]))[:3]]
            raise InputError(
                f"in market.scenarios a mix of the assets, chiefly {', '.join(involved)}, has the "
                "same return in every row. Drop a redundant asset, or give more rows."
            )


def _step_warnings(rows: np.ndarray, assets: Sequence[str], step: float) -> list[str]:
    volatility = np.sqrt(scenario_covariance(rows, step).diagonal())
    if _USUAL_VOLATILITY[0] <= volatility.max() <= _USUAL_VOLATILITY[1]:
        return []
    return [
        f"A row of market.scenarios is taken to cover one step of {step:.4g} years, which gives "
        f"{assets[volatility.argmax()]}, the riskiest asset, a volatility of "
        f"{volatility.max():.1%} a year. State the rows' length in market.scenario_years."
    ]
