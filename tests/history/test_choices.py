"""Choosing a sheet, a currency or a long table's members; and Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from histories import RETURNS, assert_moments

from samegrid.errors import InputError

CASES = Path(__file__).parent / "cases"


@pytest.mark.parametrize(
    ("case", "flags", "premia"),
    [
        ("sheet_number_as_text", ["--table", "2"], [0.02, 0.005, 0.015]),
        ("sheet_number_as_text", ["--table", "2024"], [0.05, 0.01, 0.03]),
        ("smaller_sheet", ["--table", "Core"], [0.04, 0.005, 0.025]),
        ("smaller_sheet", ["--heading", "Core"], [0.04, 0.005, 0.025]),
        ("several_currencies", ["--currency", "USD"], [0.04, 0.01]),
        ("several_currencies", ["--currency", "eur"], [0.03, 0.0]),
        ("triangle_without_diagonal", [], [0.04, 0.01, 0.025]),
    ],
)
def test_the_assumptions_asked_for(fit, case, flags, premia):
    result = fit(next((CASES / case).iterdir()), "--rate", "0.03", *flags)
    np.testing.assert_allclose(result.market["premium"], premia, atol=1e-9)
    assert not result.err


@pytest.mark.parametrize(
    ("case", "flags", "message"),
    [
        ("sheet_number_as_text", ["--table", "4"], "no sheets.*1 'Outlook 2024', 2 'Cautious'"),
        ("sheet_number_as_text", [], "Choose its sheet with --table"),
        ("several_currencies", [], "repeats its names by currency.*USD, EUR with --currency"),
        ("several_currencies", ["--currency", "GBP"], "no rows in GBP"),
        ("smaller_sheet", ["--currency", "GBP"], "the expected returns are headed"),
    ],
)  # fmt: skip
def test_a_choice_that_is_open_is_asked_for(fit, case, flags, message):
    with pytest.raises(InputError, match=message):
        fit(CASES / case / "views.xlsx", "--rate", "0.03", *flags)


def test_a_table_s_number_is_not_sought_in_a_history_s_title(fit, tmp_path):
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        RETURNS.to_excel(writer, sheet_name="As of 2023")
        (RETURNS / 2).to_excel(writer, sheet_name="Half")
    assert_moments(fit(book, "--table", "2"), RETURNS / 2)
    with pytest.raises(InputError, match="no such table"):
        fit(book, "--table", "3")


def test_parquet(fit, tmp_path):
    for frame in (RETURNS, RETURNS.reset_index()):
        assert_moments(fit(frame.to_parquet()), RETURNS)
    content = RETURNS.to_parquet()
    with pytest.raises(InputError, match="damaged Parquet"):
        fit(content[:100] + content[-20:])


def long_table(**fields):
    stacked = {name: frame.stack() for name, frame in fields.items()}
    return pd.DataFrame(stacked).rename_axis(["Date", "Ticker"])


@pytest.mark.parametrize(
    ("known", "message"),
    [(0, "c in history.csv has under two.*--members a,b"), (5, "return of c.*--members")],
)
def test_a_member_without_returns_is_named(fit, known, message):
    table = long_table(RET=RETURNS.assign(c=RETURNS.a[:known] / 2))
    with pytest.raises(InputError, match=message):
        fit(table, "--columns", "RET")
    assert_moments(fit(table, "--columns", "RET", "--members", "a,b"), RETURNS)


def test_a_rate_for_each_member_asks_for_one(fit):
    table = long_table(RET=RETURNS, bill_rate=0 * RETURNS + [0.001, 0.002])
    flags = "--columns", "RET", "--rate-unit", "returns", "--rate"
    with pytest.raises(InputError, match=r"its own bill_rate.*--members.*'a bill_rate'"):
        fit(table, *flags, "bill_rate")
    assert_moments(fit(table, *flags, "bill_rate", "--members", "b"), RETURNS.b, 0.002)
    assert_moments(fit(table, *flags, "a bill_rate"), RETURNS, 0.001)
