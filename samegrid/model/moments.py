"""A constant market from a mean and a covariance, aligned by name where they have names."""

from collections.abc import Mapping
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.labelled import plain


def market_of_moments(premium: Any, covariance: Any, assets: Any = None) -> dict[str, Any]:
    """The ``assets``, ``premium`` and ``covariance`` of a problem file's market."""
    if getattr(premium, "ndim", 1) == 2 and 1 in premium.shape:
        cells = getattr(premium, "iloc", premium)
        premium = cells[:, 0] if premium.shape[1] == 1 else cells[0]
    premia, rows = _several(plain(premium, "premium")), _square(plain(covariance, "covariance"))
    if assets is not None:
        names = [entries.name(asset, "assets") for asset in _several(plain(assets, "assets"))]
    elif labelled := [part for part in (premia, rows) if isinstance(part, Mapping)]:
        names = list(labelled[0])
    else:
        names = [f"asset_{number}" for number in range(1, len(premia) + 1)]
    return {
        "assets": names,
        "premium": _in_order(premia, names, "premium"),
        "covariance": [
            _in_order(row, names, "each row of covariance")
            for row in _in_order(rows, names, "covariance")
        ],
    }


def _several(value: Any) -> Any:
    return value if isinstance(value, list | Mapping) else [value]


def _square(matrix: Any) -> Any:
    """Labels on one side alone serve the other side too."""
    matrix = _several(matrix)
    labels = list(matrix) if isinstance(matrix, Mapping) else None
    rows = [_several(row) for row in (matrix.values() if labels else matrix)]
    if not labels and rows and isinstance(rows[0], Mapping):
        labels = list(rows[0])
    if not labels:
        return rows

    def named(part: Any) -> dict[str, Any]:
        if isinstance(part, list) and len(part) != len(labels):
            raise InputError(f"covariance must be square; got {len(part)} by {len(labels)}.")
        return dict(zip(labels, part, strict=True) if isinstance(part, list) else part)

    return named([named(row) for row in rows])


def _in_order(values: Any, names: list[str], key: str) -> list[Any]:
    if not isinstance(values, Mapping):
        if len(values) != len(names):
            raise InputError(
                f"{key} must have {len(names)} entries, one for each asset; got {len(values)}."
            )
        return list(values)
    known = set(names)
    for label in values:
        if label not in known:
            raise InputError(f"{key} has the unknown asset {label!r}. {suggestion(label, names)}")
    for name in names:
        if name not in values:
            raise InputError(f"{key} has no entry for the asset {name!r}. Add one.")
    return [values[name] for name in names]
