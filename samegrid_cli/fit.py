"""``samegrid fit``: history in, a commented problem file out."""

import argparse
import os
import sys
from dataclasses import fields
from pathlib import Path

from samegrid.errors import InputError
from samegrid.history.request import CHOICES, FitRequest, Spelling

__all__ = ["add_arguments", "add_history_arguments", "execute", "request_from"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the new problem file"
    )
    add_history_arguments(parser)
    add = parser.add_argument_group(
        "assumptions instead of a history",
        "FILE... may hold annual expected returns and volatilities, and a matrix of correlations "
        "or covariances. --rate is then a number or the name of the cash row.",
    ).add_argument
    add("--expected", choices=CHOICES["expected"], help="the returns' kind, if the file is silent")
    add("--heading", metavar="TEXT", help="part of a column's heading, where several would serve")
    add("--currency", metavar="CODE", help="such as USD, where the names repeat by currency")
    add(
        "--repair-correlation",
        action="store_true",
        help="use the nearest valid matrix, and report the change",
    )


def add_history_arguments(parser: argparse.ArgumentParser) -> None:
    """The files, and the flags that say how to read and fit them."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="dated prices or returns: CSV, Excel or Parquet; several are joined by period",
    )
    add(
        "--columns",
        metavar="A,B",
        help="the assets (default: all but the rate and predictors), or a field such as RET",
    )
    add("--members", metavar="A,B", help="the tickers to keep, as of a long table (default: all)")
    add("--kind", choices=CHOICES["kind"], help="what the assets' columns hold (default: detected)")
    add(
        "--side",
        type=Path,
        action="append",
        metavar="FILE",
        help="a further file with predictors or the rate; repeat it for several",
    )
    add(
        "--predictor",
        dest="predictors",
        action="append",
        default=[],
        metavar="EXPR",
        help="a column, A/B, or log(...) of either; repeat it for several",
    )
    add(
        "--rate",
        metavar="NUMBER|COLUMN",
        help="an annual decimal or a column (default: a column named RF or Rfree, else 0)",
    )
    add("--from", dest="first", metavar="YYYY-MM", help="the first return to use")
    add("--to", dest="last", metavar="YYYY-MM", help="the last return to use")
    add(
        "--every",
        choices=CHOICES["every"],
        help="the regression's period (default: month, or the file's own if that is longer)",
    )
    add(
        "--shrink",
        action="store_true",
        help="shrink the correlations, premia and slopes, and correct the predictors' bias",
    )
    add = parser.add_argument_group("other models than one Gaussian market").add_argument
    add("--regimes", type=int, metavar="N", help="fit 2 to 4 hidden regimes")
    add("--resample", action="store_true", help="write the history's own rows as scenarios")
    add("--moving-rate", action="store_true", help="make the rate a predictor, short_rate")
    add("--inflation", metavar="COLUMN", help="fit in real terms: a price index, or its changes")
    add = parser.add_argument_group("what you know beyond the history").add_argument
    add("--views", type=Path, metavar="FILE", help="a table of expected returns, with uncertainty")
    add("--benchmark", metavar="FILE|A=0.6,B=0.4", help="start from the premia that it implies")
    add("--benchmark-aversion", type=float, metavar="X", help="its holder's (default: 2.5)")
    add(
        "--prior-years",
        type=float,
        metavar="YEARS",
        help="the weight of the prior against the views (default: the history's length, or 20)",
    )
    for flag, form, meaning in (
        ("--tie", "A,B", "the only assets whose premia it moves"),
        ("--forecast", "ASSET", "it is that asset's annual premium, as it stands"),
        ("--sign", "+|-", "the sign of its slopes"),
    ):
        add(flag, action="append", metavar=f"PREDICTOR={form}", help=f"{meaning}; repeat it")
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--id", metavar="COLUMN", help="the column that names the asset in a long table")
    add("--table", metavar="N|TITLE|all", help="table or sheet of FILE (default: first that fits)")
    add("--side-table", metavar="N|TITLE", help="the same for --side")
    add("--date-order", choices=CHOICES["date_order"], help="how to read 01/02/03")
    add(
        "--asset-dates",
        choices=CHOICES["asset_dates"],
        help="a row dated the 1st or Monday has that day's price, or (start) the period's last",
    )
    add(
        "--predictor-dates",
        choices=CHOICES["predictor_dates"],
        help="the same for predictors and yields: start if such a row is the period's average",
    )
    add("--time-zone", metavar="NAME", help="where time stamps fall on their days, such as UTC")
    add("--decimal", choices=CHOICES["decimal"], help="the decimal mark in 1.234 or 1,234")
    add("--encoding", metavar="NAME", help="the encoding of a non-Unicode file, such as cp1250")
    add(
        "--rate-unit",
        choices=CHOICES["rate_unit"],
        help="the rate column as a return per row, an annual yield, or a bill index's prices",
    )
    add("--inflation-unit", choices=CHOICES["inflation_unit"], help="the same for --inflation")
    add("--excess", metavar="A,B|all|none", help="the assets given as returns net of the rate")


def request_from(arguments: argparse.Namespace) -> FitRequest:
    given = vars(arguments)
    spelling, request = (
        {field.name: given[field.name] for field in fields(holder) if field.name in given}
        for holder in (Spelling, FitRequest)
    )
    return FitRequest(**request, spelling=Spelling(**spelling))


def execute(arguments: argparse.Namespace) -> int:
    if os.path.lexists(arguments.out):
        raise InputError(f"{arguments.out} exists and is never overwritten. Choose another --out.")
    from samegrid.history import fit_history

    fit = fit_history(request_from(arguments))
    fit.save(arguments.out)
    for warning in fit.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(fit.summary)
    print(f"\nWrote {arguments.out}. Set its horizon, risk aversion and constraints, then run it.")
    return 0
