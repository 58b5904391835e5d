"""How the market was estimated: the problem file's ``estimation`` section."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.checksums import checksums
from samegrid.model.slope_limits import check_slope_limits
from samegrid.model.views import check_views

MAX_YEARS = 1000.0
_MAX_PERIODS_PER_YEAR = 366.0
_FEWEST_PERIODS = 3
_MAX_TEXT, _MAX_WARNINGS = 2000, 100
_CHECKSUMS = re.compile(r"\s*([0-9a-f]{7}\s*)+")
_MOMENTS = ("predictors", "predictor_means", "predictor_covariance")


def estimation_record(
    periods: int,
    periods_per_year: float,
    names: Sequence[str],
    lagged: np.ndarray,
    *,
    source: str,
    sample: str,
    warnings: Iterable[str] = (),
    shrunk: bool = False,
) -> dict[str, Any]:
    """The section for a fit. ``lagged`` holds the regressors, (periods, predictors)."""
    record: dict[str, Any] = {
        "years": float(f"{periods / periods_per_year:.8g}"),
        "periods_per_year": float(periods_per_year),
        "source": _one_line(source),
        "sample": _one_line(sample),
        "shrunk": shrunk,
        "warnings": [_one_line(warning) for warning in warnings][:_MAX_WARNINGS],
    }
    if len(names):
        record |= {
            "predictors": list(names),
            "predictor_means": lagged.mean(0).tolist(),
            "predictor_covariance": np.atleast_2d(np.cov(lagged, rowvar=False, ddof=0)).tolist(),
        }
    return record


def check_estimation(content: Any, market: dict[str, Any]) -> dict[str, Any]:
    """The section as primitives. Checking the result again changes nothing.

    The predictors that it lists need not be the market's: a fitted file may be edited. A record
    that names its source and has no checksums gets those of ``market``.
    """
    optional = [
        "periods_per_year",
        "source",
        "sample",
        "shrunk",
        "warnings",
        "checksums",
        "failed_tests",
        "slopes",
        "prior",
        "prior_years",
        "views",
        *_MOMENTS,
    ]
    given = entries.section(content, "estimation", ["years"], optional)
    record: dict[str, Any] = {
        "years": _at_most(given["years"], "years", MAX_YEARS),
        "periods_per_year": _at_most(
            given.get("periods_per_year", 12), "periods_per_year", _MAX_PERIODS_PER_YEAR
        ),
    }
    fewest = _FEWEST_PERIODS + len(market["predictors"])
    if periods(record) < fewest:
        raise InputError(
            f"estimation.years is {record['years']:g}, which makes {periods(record)} periods; "
            f"this market cannot be estimated from fewer than {fewest}."
        )
    record |= {key: _text(given[key], key) for key in ("source", "sample") if key in given}
    if "shrunk" in given:
        if (word := str(given["shrunk"]).lower()) not in ("true", "false"):
            raise InputError(
                f"estimation.shrunk must be true or false; got {entries.describe(given['shrunk'])}."
            )
        record["shrunk"] = word == "true"
    for key in ("warnings", "failed_tests"):
        if key in given:
            record[key] = [_text(line, key) for line in _listed(given, key)]
    if "slopes" in given:
        record["slopes"] = check_slope_limits(given["slopes"])
    record |= _moments(given) | check_views(given)
    if "checksums" in given:
        if not isinstance(text := given["checksums"], str) or not _CHECKSUMS.fullmatch(text):
            raise InputError(
                "estimation.checksums is damaged. Restore it, or fit the market again."
            )
        record["checksums"] = " ".join(text.split())
    elif "source" in record:
        record["checksums"] = checksums(market, record)
    return record


def model_warnings(record: Mapping[str, Any] | None) -> list[str]:
    """The tests of its model that the fit failed, for a reader of the certificate."""
    return [
        f"The history behind this market failed a test of samegrid fit. It shows {finding}"
        for finding in (record or {}).get("failed_tests", ())
    ]


def periods(record: dict[str, Any]) -> int:
    """The length of the sample."""
    return round(record["years"] * record["periods_per_year"])


def describe_sample(record: dict[str, Any]) -> str:
    """For example ``71 years (1952-01 to 2022-12)``."""
    years = float(f"{record['years']:.3g}")
    length = f"{years:g} year{'s' * (years != 1)}"
    return f"{length} ({record['sample']})" if "sample" in record else length


def _moments(given: dict[str, Any]) -> dict[str, Any]:
    if not any(given.get(key) not in (None, []) for key in _MOMENTS):
        return {}
    for key in _MOMENTS:
        if key not in given:
            raise InputError(
                f"estimation.{key} is missing. Give all of {', '.join(_MOMENTS)}, or none."
            )
    names = [entries.name(name, "estimation.predictors") for name in _listed(given, "predictors")]
    entries.distinct(names, "estimation.predictors")
    count, key = len(names), "estimation.predictor_covariance"
    means = entries.numbers(
        given["predictor_means"], "estimation.predictor_means", count, "predictor"
    )
    rows = _listed(given, "predictor_covariance")
    if len(rows) != count:
        raise InputError(f"{key} must have one row for each predictor, {count}; got {len(rows)}.")
    matrix = np.array(
        [entries.numbers(row, f"{key}[{i}]", count, "predictor") for i, row in enumerate(rows)]
    )
    for name, variance in zip(names, matrix.diagonal(), strict=True):
        entries.positive(variance, f"{key} of {name}")
    scales = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(scales, scales)
    if np.abs(correlation - correlation.T).max() > 1e-9 or np.linalg.eigvalsh(correlation)[0] <= 0:
        raise InputError(f"{key} must be symmetric and positive definite. Fit the market again.")
    return dict(zip(_MOMENTS, (names, means, matrix.tolist()), strict=True))


def _at_most(value: Any, key: str, limit: float) -> float:
    result = entries.positive(value, f"estimation.{key}")
    if result > limit:
        hint = " It is the sample's length, not a date." * (key == "years")
        raise InputError(f"estimation.{key} is at most {limit:g}; got {result:g}.{hint}")
    return result


def _listed(given: dict[str, Any], key: str) -> list[Any]:
    value = given[key]
    if not isinstance(value, list | tuple) or len(value) > _MAX_WARNINGS:
        raise InputError(
            f"estimation.{key} must be a list of at most {_MAX_WARNINGS}; "
            f"got {entries.describe(value)}."
        )
    return list(value)


def _text(value: Any, key: str) -> str:
    if isinstance(value, dict | list | tuple):
        raise InputError(
            f"estimation.{key} must be text; got {entries.describe(value)}. Put it in quotes."
        )
    return _one_line(str(value))


def _one_line(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return " ".join(printable.split())[:_MAX_TEXT].strip() or "unknown"
