"""Holdings and benchmarks that are given as tables."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.costs import check_holdings

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet")
_TABLE_KEYS = ("file", "map", "column", "sheet")


@dataclass(frozen=True)
class GivenHoldings:
    """Shares of wealth by asset. ``wealth`` is known if a table gave market values."""

    weights: dict[str, float]
    wealth: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_holdings(
    given: Any,
    assets: Sequence[str],
    mapping: Any = None,
    column: str | None = None,
    sheet: str | None = None,
    key: str = "holdings",
) -> GivenHoldings:
    """From weights, by name or in order, or from tables: paths or DataFrames, one an account.

    Args:
        mapping: A table or a dictionary that gives each security's asset, or its shares of several.
        column, sheet: Choose where several would serve; ``sheet="all"`` adds the sheets up.
        key: What errors call the holdings.

    >>> import pandas as pd
    >>> held = pd.DataFrame({"Symbol": ["VTI", "Cash"], "Market value": [900.0, 100.0]})
    >>> found = read_holdings(held, ["stocks", "bonds"], mapping={"VTI": "stocks"})
    >>> found.weights, found.wealth
    ({'stocks': 0.9, 'bonds': 0.0}, 1000.0)
    """
    import pandas as pd

    from samegrid.files.labelled import plain
    from samegrid.files.positions.reading import read_positions

    def by_asset(weights: Any) -> dict[str, float]:
        return dict(zip(assets, check_holdings(weights, assets, key), strict=True))

    if isinstance(given, GivenHoldings):
        return replace(given, weights=by_asset(given.weights))
    parts = given if isinstance(given, list | tuple) and len(given) else [given]
    tables = (str, os.PathLike, pd.DataFrame, *[pd.Series] * (mapping is not None))
    if all(isinstance(part, tables) for part in parts):
        found = read_positions(list(parts), assets, "holdings", mapping, column, sheet)
        return GivenHoldings(by_asset(found.weights), found.wealth, found.notes, found.warnings)
    if any(option is not None for option in (mapping, column, sheet)):
        raise InputError(f"a mapping, column or sheet is for {key} that are given as a table.")
    return GivenHoldings(by_asset(plain(given, key)))


def _table(entry: Any) -> dict[str, Any] | None:
    """The keys of an entry that names a file; ``None`` for one that gives weights."""
    path = entry.get("file") if isinstance(entry, Mapping) else entry
    if isinstance(path, os.PathLike) or str(path).lower().endswith(_SUFFIXES):
        return dict(entry) if isinstance(entry, Mapping) else {"file": path}
    return None


def locate_tables(content: dict[str, Any], folder: Path) -> None:
    """Make a problem file's paths start from its own folder."""
    for section, key in ((content, "holdings"), (content.get("constraints"), "benchmark")):
        if isinstance(section, dict) and (table := _table(section.get(key))):
            paths = [name for name in ("file", "map") if isinstance(table.get(name), str)]
            section[key] = table | {name: str(folder / table[name]) for name in paths}


def with_tables_read(
    given: Mapping[str, Any], assets: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """A problem's keys with weights in place of files, and an account of how those were read."""
    read, notes = dict(given), []

    def weights(entry: dict[str, Any], key: str) -> tuple[dict[str, float], float | None]:
        from samegrid.files.positions.reading import read_positions

        table = entries.section(entry, key, _TABLE_KEYS[:1], _TABLE_KEYS[1:])
        file, *options = map(table.get, _TABLE_KEYS)
        found = read_positions(file, assets, key.rpartition(".")[2], *options)
        notes.extend(found.warnings + found.notes)
        return found.weights, found.wealth

    limits = given.get("constraints")
    if isinstance(limits, Mapping) and (table := _table(limits.get("benchmark"))):
        read["constraints"] = {**limits, "benchmark": weights(table, "constraints.benchmark")[0]}
    if table := _table(given.get("holdings")):
        read["holdings"], wealth = weights(table, "holdings")
        if wealth is not None:
            read.setdefault("initial_wealth", wealth)
    return read, notes
