"""Tables of expected returns, volatilities and correlations, laid out as people lay them out."""

import numpy as np
import pandas as pd
import pytest

from samegrid.errors import InputError
from samegrid.history import fit_history

NAMES = ["US Equity", "Bonds", "Absolute Return", "Low Volatility"]
MEAN = pd.Series([0.08, 0.045, 0.06, 0.07], NAMES)
RISK = pd.Series([0.16, 0.05, 0.08, 0.125], NAMES)
CORRELATION = pd.DataFrame(
    [[1, 0.1, 0.6, 0.8], [0.1, 1, -0.05, 0.2], [0.6, -0.05, 1, 0.5], [0.8, 0.2, 0.5, 1]],
    NAMES,
    NAMES,
)
COVARIANCE = CORRELATION * np.outer(RISK, RISK)
GROWTH = MEAN - RISK**2 / 2
TABLE = pd.DataFrame({"Arithmetic return": MEAN, "Volatility": RISK}).rename_axis("Asset class")
LOWER = CORRELATION.where(np.tri(4, dtype=bool))
SHUFFLED = [2, 0, 3, 1]
CASH = pd.DataFrame({"Arithmetic return": 0.03, "Volatility": 0.0}, ["U.S. Cash"])


@pytest.fixture
def fit_tables(fit, tmp_path):
    """Each table is a file of its own."""

    def fit_tables(tables, *flags):
        paths = [tmp_path / f"table{index}.csv" for index in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            path.write_text(table if isinstance(table, str) else table.to_csv(), encoding="utf-8")
        return fit(*paths, *flags)

    return fit_tables


def assert_market(market):
    assert (market["assets"], market["rate"]) == (NAMES, 0.03)
    np.testing.assert_allclose(market["premium"], [0.05, 0.015, 0.03, 0.04], atol=1e-9)
    np.testing.assert_allclose(market["volatility"], RISK, atol=1e-9)
    np.testing.assert_allclose(market["correlation"], CORRELATION, atol=1e-9)


def two_row_heading():
    columns = {("Expected return", "Geometric"): GROWTH, ("Expected return", "Arithmetic"): MEAN}
    columns |= {("Risk", "Std. dev."): RISK, ("Risk", "Sharpe ratio"): MEAN / RISK}
    return pd.DataFrame(columns).to_csv().replace("return,Expected return", "return,")


LAYOUTS = {
    "two files": [TABLE, CORRELATION],
    "matrix first": [CORRELATION, TABLE],
    "another order": [TABLE, CORRELATION.iloc[SHUFFLED, SHUFFLED]],
    "columns in a third order": [TABLE, CORRELATION.iloc[SHUFFLED, ::-1]],
    "names spelled loosely": [TABLE, CORRELATION.rename({"US Equity": "U.S. equity*"})],
    "lower triangle": [TABLE, LOWER],
    "upper triangle and zeros": [TABLE, LOWER.T.fillna(0)],
    "no diagonal": [TABLE, LOWER.mask(np.eye(4, dtype=bool), "-")],
    "numbered columns": [TABLE, LOWER.set_axis([1, 2, 3, 4], axis=1)],
    "short column names": [TABLE, CORRELATION.set_axis(["EQ", "FI", "AR", "LV"], axis=1)],
    "names on top only": [TABLE, CORRELATION.iloc[SHUFFLED, SHUFFLED].to_csv(index=False)],
    "percent": [100 * TABLE, 100 * CORRELATION],
    "percent signs": [TABLE.map("{:.1%}".format), CORRELATION.map("{:.0%}".format)],
    "decimal commas": [
        t.to_csv(sep=";", decimal=",", float_format="%.3f") for t in (100 * TABLE, LOWER)
    ],
    "side by side": [pd.concat([100 * TABLE.assign(**{"Compound return": GROWTH}), LOWER], axis=1)],
    "one above the other": [
        f"Our views\n\n{TABLE.to_csv()}\nCorrelations\n{LOWER.to_csv()}\nEnd\n"
    ],
    "matrix above": [f"{CORRELATION.to_csv()}\n{TABLE.to_csv()}"],
    "assets across": [pd.concat([TABLE.T, CORRELATION])],
    "sections": [TABLE.to_csv().replace("Bonds", "\nOthers,,\nBonds"), CORRELATION],
    "groups and tickers": [
        TABLE.reset_index().assign(group=list("abbb"), id=list("WXYZ")).iloc[:, [3, 0, 4, 1, 2]],
        CORRELATION,
    ],
    "heading of two rows": [two_row_heading(), CORRELATION],
    "compound": [pd.DataFrame({"CAGR": GROWTH, "stdDev": RISK}), CORRELATION],
    "basis in a footnote": [
        pd.DataFrame({"E[r]": GROWTH, "Risk": RISK}).to_csv() + "Returns are geometric means.\n",
        CORRELATION,
    ],
    "premia": [pd.DataFrame({"Arithmetic risk premium": MEAN - 0.03, "sigma": RISK}), CORRELATION],
    "covariance": [TABLE.iloc[:, :1], COVARIANCE.iloc[SHUFFLED, SHUFFLED]],
    "covariance in percent squared": [100 * TABLE.iloc[:, :1], 1e4 * COVARIANCE],
    "covariance and volatility": [TABLE, 100 * COVARIANCE.where(LOWER.notna())],
    "names last": [t.reset_index().iloc[:, ::-1].to_csv(index=False) for t in (TABLE, CORRELATION)],
    "rows that are no assets": [TABLE.to_csv() + "U.S. Inflation,0.02,0.01\nTotal,0.2,\n", LOWER],
    "three files": [TABLE.iloc[:, :1], TABLE.iloc[::-1, 1:], CORRELATION],
    "a cash row that --rate replaces": [pd.concat([2 * CASH, TABLE]), CORRELATION],
}


@pytest.mark.parametrize("how", LAYOUTS)
def test_the_same_market_from_any_layout(fit_tables, how):
    result = fit_tables(LAYOUTS[how], "--rate", "3%")
    assert_market(result.market)
    assert not result.err


def test_a_workbook_with_a_cash_row(fit, tmp_path):
    path = tmp_path / "views.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Ten-year views"]}).to_excel(book, sheet_name="Cover")
        pd.concat([CASH, TABLE]).to_excel(book, sheet_name="Views", startrow=3, startcol=1)
        with_cash = CORRELATION.reindex(index=["U.S. Cash", *NAMES], columns=["U.S. Cash", *NAMES])
        with_cash.to_excel(book, sheet_name="Correlation", startrow=1)
    assert_market(fit(path).market)
    assert fit(path, "--rate", "bonds", "--columns", "us equity").market["premium"] == [0.035]


def test_a_rate_stated_above_the_table(fit_tables):
    assert_market(fit_tables([f"Risk-free rate,3%\n\n{TABLE.to_csv()}", LOWER]).market)


def test_frames_and_two_assets():
    assert_market(fit_history([TABLE, CORRELATION], rate=0.03).document["market"])
    pair = pd.DataFrame(
        {"mu": [0.08, 0.05], "vol": [0.05, 0.16]}, ["a", "b"]
    )  # Symmetric by chance.
    matrix = pd.DataFrame([[1, 0.3], [0.3, 1]], pair.index, pair.index)
    market = fit_history([pair, matrix], rate=0.0, expected="arithmetic").document["market"]
    assert (market["premium"], market["correlation"][0]) == ([0.08, 0.05], [1, 0.3])


def test_what_the_file_does_not_say_is_asked(fit_tables):
    tables = [pd.DataFrame({"Expected return": GROWTH, "Volatility": RISK}), CORRELATION]
    with pytest.raises(InputError, match="--expected arithmetic or --expected compound"):
        fit_tables(tables, "--rate", "0.03")
    assert_market(fit_tables(tables, "--rate", "0.03", "--expected", "compound").market)
    tables = [TABLE.assign(**{"Arithmetic return, last year": MEAN + 0.01}).iloc[:, ::-1], LOWER]
    with pytest.raises(InputError, match=r"several lists.*--heading"):
        fit_tables(tables)
    assert_market(fit_tables(tables, "--rate", "0.03", "--heading", "arithmetic return").market)


def test_what_is_assumed_or_left_out_is_said(fit_tables):
    bare = fit_tables([TABLE, CORRELATION.to_csv(index=False, header=False)], "--rate", "0.03")
    assert_market(bare.market)
    assert "has no names" in bare.err
    fewer = fit_tables([TABLE[:3], CORRELATION])
    assert "left out: Low Volatility" in fewer.err and "the rate is 0" in fewer.err


def test_a_matrix_is_repaired_only_when_asked(fit_tables):
    tables = [TABLE, CORRELATION.replace({0.6: 0.92})]
    with pytest.raises(InputError, match=r"not positive definite.*--repair-correlation"):
        fit_tables(tables, "--rate", "0.03")
    result = fit_tables(tables, "--rate", "0.03", "--repair-correlation")
    assert "The largest change is 0.0" in result.err and result.market["repair_correlation"]


@pytest.mark.parametrize(
    ("tables", "flags", "message"),
    [
        ([TABLE], [], "no matrix of correlations"),
        ([CORRELATION], [], "no expected returns"),
        ([TABLE.iloc[:, :1], CORRELATION], [], "no volatilities"),
        ([TABLE.rename({"Bonds": "Bond"}), CORRELATION], [], "no 'Bond'. Did you mean 'Bonds'"),
        ([TABLE.iloc[[0, 1, 2, 3, 1]], CORRELATION], [], "'Bonds' twice"),
        ([TABLE.replace(0.045, np.nan), CORRELATION], [], "line 3: Bonds has no expected return"),
        (
            [TABLE.replace({"Arithmetic return": {0.08: "n/a"}}), CORRELATION],
            [],
            "line 2: US Equity has no expected",
        ),
        ([TABLE.replace(0.045, "4..5"), CORRELATION], [], "'4..5' is not a number"),
        (
            [TABLE.replace({"Arithmetic return": {0.08: "about 8"}}), CORRELATION],
            [],
            "line 2, column 2: 'about 8' is not",
        ),
        ([TABLE, LOWER.replace(0.6, np.nan)], [], "no figure for US Equity and Absolute Return"),
        ([TABLE, CORRELATION.where(LOWER.notna(), 0.3)], [], "symmetric; the entry for US Equity"),
        ([TABLE.add_prefix("Monthly "), CORRELATION], [], "not annual"),
        ([TABLE, CORRELATION], ["--shrink"], "only a history can use --shrink"),
        ([TABLE, CORRELATION], ["--rate", "bills"], "'bills' is not among"),
    ],
)
def test_bad_tables_are_refused_by_name(fit_tables, tables, flags, message):
    with pytest.raises(InputError, match=message):
        fit_tables(tables, *flags)
