"""``--views`` and ``--benchmark``: the premia after Black and Litterman's blend."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from samegrid.assumptions.market import AssumedMarket
from samegrid.assumptions.view_table import read_view_table
from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.files.frames import frame_sheet
from samegrid.files.remarks import Remarks, counted, listing
from samegrid.files.sheet_files import read_sheets
from samegrid.history.method import FitMethod
from samegrid.history.selection import pick
from samegrid.model.position_files import read_holdings
from samegrid.model.views import Views

BENCHMARK_AVERSION, PRIOR_YEARS = 2.5, 20.0  # He and Litterman's δ and 1/τ
_CONFLICT = 3.0  # standard deviations between a view and the prior


@dataclass(frozen=True, eq=False)
class Blend:
    premium: np.ndarray
    variance: np.ndarray  # of its error
    record: dict[str, Any]  # for the ``estimation`` section


def blend(
    market: AssumedMarket,
    years: float | None,
    known: np.ndarray,
    method: FitMethod,
    remarks: Remarks,
) -> Blend:
    """``years`` is the length of the history, if any. The ``known`` premia stay as they are."""
    covariance = market.correlation * np.outer(market.volatility, market.volatility)
    prior, source = market.premium, "the history's premia" if years else "the table's premia"
    if method.benchmark is not None:
        aversion, years = method.benchmark_aversion or BENCHMARK_AVERSION, None
        implied = aversion * covariance @ _benchmark(method.benchmark, market.assets, remarks)
        prior = np.where(known, prior, implied)
        source = f"the premia at which a risk aversion of {aversion:g} would hold the benchmark"
    years = float(method.prior_years or years or PRIOR_YEARS)
    views = Views(np.zeros((0, len(prior))), np.zeros(0), years, False, known)
    remarks.note(f"The prior is {source}, with the weight of {years:.3g} years of data.")
    stated = np.zeros(0)
    if method.views is not None:
        views, stated = _read(method.views, market, covariance, views, remarks)
    premium = views.blend(prior, stated, covariance)
    listed, spread = [], views.prior_covariance(covariance)
    for row, value, size in zip(views.weights, stated, views.uncertainty, strict=True):
        weights = {asset: w for asset, w in zip(market.assets, row.tolist(), strict=True) if w}
        listed.append({"weights": weights, "premium": float(value), "uncertainty": float(size)})
        remarks.note(
            f"View: the premium of {_in_words(weights)} is {value:.2%} ± {size:.2%}. The prior has "
            f"{row @ prior:.2%}, and the blend {row @ premium:.2%}."
        )
        if (gap := abs(value - row @ prior) / np.sqrt(row @ spread @ row + size**2)) > _CONFLICT:
            remarks.warn(
                f"the view on {_in_words(weights)} lies {gap:.1f} standard deviations from the "
                "prior, so one of them claims too much. Check its units and its uncertainty."
            )
    record: dict[str, Any] = {"prior": "benchmark"} if method.benchmark is not None else {}
    record |= {"prior_years": years, "views": listed}
    return Blend(premium, views.posterior_variance(covariance), record)


def _read(
    source: Any, market: AssumedMarket, covariance: np.ndarray, prior: Views, remarks: Remarks
) -> tuple[Views, np.ndarray]:
    if isinstance(source, pd.DataFrame):
        sheets = [frame_sheet(source, "the DataFrame of views")]
    elif isinstance(source, str | os.PathLike):
        sheets = read_sheets(Path(source), None, remarks)
    else:
        raise InputError(f"--views must be a path or a DataFrame; got {type(source).__name__}.")
    table = read_view_table(sheets, market.assets, remarks)
    remarks.note(f"{counted(len(table.expected), 'view')} from {sheets[0].source}.")
    for asset in np.flatnonzero(prior.known & table.weights.any(axis=0))[:1]:
        raise InputError(
            f"--forecast settles the premium of {market.assets[asset]}; drop its views."
        )
    uncertainty = table.doubt
    if table.is_confidence:  # alone, such a view moves its mix that share of the way (Idzorek)
        variances = (table.weights @ prior.prior_covariance(covariance) * table.weights).sum(axis=1)
        uncertainty = np.sqrt(variances * (1 - table.doubt) / table.doubt)
    cash = 0.0 if table.over_cash else market.rate * table.weights.sum(axis=1)
    return replace(prior, weights=table.weights, uncertainty=uncertainty), table.expected - cash


def _benchmark(given: Any, assets: Sequence[str], remarks: Remarks) -> np.ndarray:
    if isinstance(given, str) and "=" in given and not os.path.lexists(given):
        pairs = [part.rpartition("=") for part in given.split(",")]
        names = pick([name.strip() for name, _, _ in pairs], list(assets), "--benchmark")
        entries.distinct(names, "--benchmark")
        if len(names) != len(pairs):
            raise InputError(f"--benchmark takes a file, or A=0.6,B=0.4; got {given!r}.")
        given = {
            name: entries.number(text.strip().removesuffix("%"), f"--benchmark {name}")
            / (100 if "%" in text else 1)
            for name, (_, _, text) in zip(names, pairs, strict=True)
        }
    found = read_holdings(given, assets, key="--benchmark")
    remarks.notes += found.notes
    remarks.warnings += found.warnings
    if not any(found.weights.values()):
        raise InputError("--benchmark holds none of the assets, so it implies no premia.")
    held = [f"{asset} {weight:.4g}" for asset, weight in found.weights.items() if weight]
    remarks.note(f"The benchmark holds {listing(held)}.")
    return np.array([found.weights[asset] for asset in assets])


def _in_words(weights: Mapping[str, float]) -> str:
    terms = [
        f"{'+' if weight > 0 else '-'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{asset}"
        for asset, weight in sorted(weights.items(), key=lambda pair: -pair[1])
    ]
    return " ".join([*terms[:6], *["..."] * (len(terms) > 6)]).removeprefix("+ ")
