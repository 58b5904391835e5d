"""``samegrid fit``: history in, a commented problem file out."""

import argparse
import os
import sys
from pathlib import Path

from samegrid.errors import InputError

__all__ = ["add_arguments", "execute"]

_DECIMAL_MARKS = {"point": ".", "comma": ","}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="dated prices or returns: CSV, TSV or xlsx")
    add("--out", type=Path, required=True, metavar="FILE", help="the new problem file")
    add("--columns", metavar="A,B", help="the assets (default: all but the rate and predictors)")
    add(
        "--kind",
        choices=["prices", "returns", "percent", "log"],
        help="what the assets' columns hold (default: detected)",
    )
    add("--side", type=Path, metavar="FILE", help="a second file with predictors or the rate")
    add(
        "--predictor",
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
        choices=["day", "week", "month", "quarter", "year"],
        help="the regression's period (default: month, or the file's own if that is longer)",
    )
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--table", metavar="N|TITLE", help="which table or sheet of FILE (default: the first)")
    add("--side-table", metavar="N|TITLE", help="the same for --side")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    add("--decimal", choices=list(_DECIMAL_MARKS), help="the decimal mark in 1.234 or 1,234")
    add("--encoding", metavar="NAME", help="the encoding of a non-Unicode file, such as cp1250")
    add(
        "--rate-unit",
        choices=["returns", "percent", "annual", "annual-percent"],
        help="the rate column as a return per row or an annual yield, decimal or percent",
    )
    add("--excess", metavar="A,B|all|none", help="the assets given as returns net of the rate")


def execute(arguments: argparse.Namespace) -> int:
    if os.path.lexists(arguments.out):
        raise InputError(f"{arguments.out} exists and is never overwritten. Choose another --out.")
    from samegrid.history import FitRequest, Spelling, fit_history

    fit = fit_history(
        FitRequest(
            file=arguments.file,
            columns=arguments.columns,
            kind=arguments.kind,
            side=arguments.side,
            predictors=arguments.predictor,
            rate=arguments.rate,
            rate_unit=arguments.rate_unit,
            excess=arguments.excess,
            first=arguments.first,
            last=arguments.last,
            every=arguments.every,
            table=arguments.table,
            side_table=arguments.side_table,
            spelling=Spelling(
                arguments.encoding, _DECIMAL_MARKS.get(arguments.decimal), arguments.date_order
            ),
        )
    )
    fit.save(arguments.out)
    for warning in fit.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(fit.summary)
    print(f"\nWrote {arguments.out}. Set its horizon, risk aversion and constraints, then run it.")
    return 0
