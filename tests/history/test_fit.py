"""``samegrid fit`` on generated histories, against estimates rebuilt by another route."""

import argparse

import numpy as np
import pandas as pd
import pytest
import yaml
from checkout import ROOT
from histories import (
    DAYS,
    MONTHS,
    PRICE_RETURNS,
    PRICES,
    RETURNS,
    SIGNAL,
    assert_moments,
    dated,
    quotes,
)
from published import PUBLISHED
from scipy.stats import linregress

from samegrid.errors import InputError
from samegrid_cli import fit as command

needs_published = pytest.mark.skipif(
    not PUBLISHED.is_dir(), reason="the publishers' files cannot be redistributed and are absent"
)


def test_estimates_and_standard_errors_match_scipy(fit):
    history = RETURNS.assign(top=2 * np.exp(SIGNAL), bottom=2.0, RF=0.002)
    result = fit(history, "--columns", "a", "--predictor", "log(top/bottom)", "--rate", "RF")
    lagged, current = SIGNAL.to_numpy()[:-1], SIGNAL.to_numpy()[1:]
    excess = np.log((1 + RETURNS.a.to_numpy()[1:]) / 1.002)
    asset, own = linregress(lagged, excess), linregress(lagged, current)
    shocks = excess - asset.slope * lagged, current - own.slope * lagged
    variance, mean = 12 * shocks[0].var(ddof=2), own.intercept / (1 - own.slope)
    premium = 12 * (asset.intercept + asset.slope * mean) + variance / 2
    assert result.market["premium"] == pytest.approx([premium], abs=1e-6)
    (predictor,) = result.market["predictors"]
    for key, value in {
        "mean": mean,
        "start": current[-1],
        "mean_reversion": 12 * (1 - own.slope),
        "volatility": shocks[1].std(ddof=2) * 12**0.5,
        "slope": [12 * asset.slope],
        "correlation": [np.corrcoef(shocks)[0, 1]],
    }.items():
        assert predictor[key] == pytest.approx(value, abs=1e-6), key
    assert f"standard errors: [{round(12 * asset.stderr, 4)}]" in result.text
    assert f"standard error {round(12 * own.stderr, 4)}" in result.text
    assert "59 months, 2010-02 to 2014-12" in result.text


def test_two_predictors_match_a_joint_regression(fit):
    history = RETURNS.assign(x=SIGNAL, **{"b/m": SIGNAL.to_numpy()[::-1] / 1e4})
    market = fit(history, "--predictor", "x", "--predictor", "b/m").market
    design = np.column_stack([np.ones(59), history[["x", "b/m"]][:-1]])
    slopes = 12 * np.linalg.lstsq(design, np.log1p(RETURNS[1:]))[0][1:]
    assert market["assets"] == ["a", "b"]
    assert [p["name"] for p in market["predictors"]] == ["x", "b/m"]
    np.testing.assert_allclose([p["slope"] for p in market["predictors"]], slopes, rtol=1e-4)


def french(frame, title=""):
    rows = (f"{i}," + ",".join(f"{v:8.2f}" for v in row) for i, *row in frame.itertuples())
    return "\r\n".join(["", title, "," + ",".join(frame.columns), *rows, ""])


SPELLINGS = ["%Y%m", "%Y%m%d", "%Y-%m", "%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%b-%y"]
SPELLINGS += ["%d-%b-%y", "%A, %B %d, %Y", "%YM%m", "%Y-%m-%d 00:00:00-05:00", "%Y年%m月%d日"]
MONTHLY = {
    **{spelling: dated(spelling) for spelling in SPELLINGS},
    "Excel serials": dated((MONTHS - pd.Timestamp("1899-12-30")).days),
    "decimal months": dated(MONTHS.strftime("%Y.%m").astype(float)),
    "German months": dated("%d. %b %Y").to_csv().replace("Mar", "März").replace("Dec", "Dez"),
    "year and month": RETURNS.assign(Year=MONTHS.year, Month=MONTHS.month).to_csv(index=False),
    "row numbers": RETURNS.reset_index().to_csv(index_label="No"),
    "newest first": RETURNS[::-1],
    "transposed": RETURNS.T,
    "percent": 100 * RETURNS,
    "percent signs": RETURNS.map("{:.2%}".format),
    "semicolons": RETURNS.to_csv(sep=";", decimal=","),
    "quoted commas": RETURNS.to_csv(decimal=","),
    "UTF-16 tabs": RETURNS.to_csv(sep="\t").encode("utf-16"),
    "spaces": "Monthly returns of two funds\n" + dated("%Y%m").rename_axis(None).to_string(),
    "title and footer": f"Funds, net\nAs of,2015-01-05\n\n{RETURNS.to_csv()}Mean,0.01,0.01\nEnd",
    "page break": RETURNS[:30].to_csv() + "\n" + RETURNS[30:].to_csv(),
    "repeated row": pd.concat([RETURNS, RETURNS[-1:]]),
    "text column": RETURNS.assign(currency="USD"),
}


@pytest.mark.parametrize("how", MONTHLY)
def test_returns_however_they_are_written(fit, how):
    result = fit(MONTHLY[how])
    assert result.market["assets"] == ["a", "b"]
    assert "60 months, 2010-01 to 2014-12" in result.out
    assert_moments(result, RETURNS)


DAILY = {
    "prices": PRICES,
    "daily returns": PRICES.pct_change(),
    "daily percent": dated("%Y%m%d", 100 * PRICES.pct_change()[1:]),
    "grouped digits": PRICES.map("${:,.2f}".format),
    "German": PRICES.map(lambda v: f"{v:_.2f}".replace(".", ",").replace("_", ".")).to_csv(sep=";"),
    "yfinance, price first": quotes(),
    "yfinance, ticker first": quotes().swaplevel(axis=1).sort_index(axis=1),
    "yfinance, unlabelled": quotes().rename_axis(columns=[None, None]),
    "flattened": quotes().set_axis([f"{q}_{t}" for q, t in quotes().columns], axis=1),
    "stacked": quotes().stack(future_stack=True),
    "holiday": PRICES.assign(a=PRICES.a.mask(DAYS.day == 15)),
}


@pytest.mark.parametrize("how", DAILY)
def test_daily_rows_become_months(fit, how):
    result = fit(DAILY[how])
    assert result.market["assets"] == ["a", "b"]
    assert_moments(result, PRICE_RETURNS)


def test_yahoo_export_uses_the_adjusted_close(fit):
    export = quotes().xs("a", axis=1, level="Ticker").to_csv() + "2021-01-01" + ",null" * 5
    result = fit(export)
    assert result.market["assets"] == ["history"]
    assert "Adj Close" in result.out
    assert_moments(result, PRICE_RETURNS.a)


@pytest.mark.parametrize("source", [PRICES, PRICES.pct_change()], ids=["prices", "returns"])
@pytest.mark.parametrize(("every", "rule", "per_year"), [("day", "B", 252), ("week", "W-FRI", 52)])
def test_days_and_weeks_between_two_months(fit, source, every, rule, per_year):
    result = fit(source, "--every", every, "--from", "2019-02", "--to", "2020-11")
    expected = PRICES.resample(rule).last().pct_change()["2019-02":"2020-11"]
    assert_moments(result, expected, per_year=per_year)


def test_months_compound_to_whole_quarters(fit):
    expected = (1 + RETURNS).resample("QE").prod()[1:] - 1
    assert_moments(fit(RETURNS[1:], "--every", "quarter"), expected, per_year=4)


@pytest.mark.parametrize("source", [PRICES, PRICES.pct_change()], ids=["prices", "returns"])
def test_late_listings_and_part_months_are_left_out_and_said(fit, source):
    result = fit(source.assign(b=source.b["2019-03-14":])[:"2020-12-15"])
    assert_moments(result, PRICE_RETURNS["2019-04":"2020-11"])
    assert "3 months (2019-01 to 2019-03): before the first return of b" in result.out
    assert "2020-12): not covered in full" in result.out


def test_daily_returns_span_a_holiday_and_stop_at_a_delisting(fit):
    prices = PRICES.assign(a=PRICES.a.mask(DAYS == "2019-05-15"), b=PRICES.b[:"2020-06-09"])
    assert_moments(fit(prices, "--every", "day"), prices.dropna().pct_change()[1:], per_year=252)


def test_no_return_spans_a_missing_month(fit):
    result = fit(PRICES.drop(PRICES.loc["2019-06"].index))
    assert_moments(result, PRICE_RETURNS.drop(PRICE_RETURNS["2019-06":"2019-07"].index))


def test_several_tables_and_missing_codes(fit):
    first = dated("%Y%m", 100 * RETURNS)
    first.iloc[:3, 0], first.iloc[20, 1] = -99.99, -999
    second = french(dated("%Y%m", 200 * RETURNS), "  Equal Weighted")
    text = "Made in 2015, by us.\r\n" + french(first, "  Value Weighted") + second + "\r\n(c) 2015"
    assert_moments(fit(text), RETURNS.drop(MONTHS[[0, 1, 2, 20]]))
    assert_moments(fit(text, "--table", "equal"), 2 * RETURNS)


def test_factors_are_already_net_of_the_rate(fit):
    factors = RETURNS.set_axis(["Mkt-RF", "SMB"], axis=1).assign(RF=0.0001)
    result = fit(french(dated("%Y%m", 100 * factors)), "--rate", "RF")
    assert_moments(result, RETURNS + 0.0001, 0.0001)


def test_workbooks(fit, tmp_path):
    path = tmp_path / "book.xlsx"
    quarters = pd.Index([10 * (2000 + i // 4) + i % 4 + 1 for i in range(60)], name="yyyyq")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Our data"]}).to_excel(book, sheet_name="Notes")
        RETURNS.set_axis([7203, "NO"], axis=1).to_excel(book, sheet_name="Monthly", startrow=2)
        RETURNS.set_axis(quarters).to_excel(book, sheet_name="Quarterly")
    assert fit(path).market["assets"] == ["7203", "NO"]
    assert_moments(fit(path), RETURNS)
    assert_moments(fit(path, "--table", "Quarterly"), RETURNS, per_year=4)
    quotes().to_excel(path)
    assert_moments(fit(path), PRICE_RETURNS)


@pytest.mark.parametrize(
    ("name", "value", "flags", "monthly"),
    [
        ("Rfree", 0.003, [], 0.003),
        ("TB3MS", 0.4, [], 1.004 ** (1 / 12) - 1),
        ("bills", 4.0, [], 1.04 ** (1 / 12) - 1),
        ("bills", 0.3, ["--rate-unit", "percent"], 0.003),
        ("bills", 0.04, ["--rate-unit", "annual"], 1.04 ** (1 / 12) - 1),
    ],
)
def test_a_rate_from_a_side_file(fit, tmp_path, name, value, flags, monthly):
    side = tmp_path / "side.csv"
    dated("%Y-%m-01", pd.DataFrame({name: value}, MONTHS)).to_csv(side)
    assert_moments(fit(RETURNS, "--side", side, "--rate", name, *flags), RETURNS, monthly)


def test_a_rate_as_a_number(fit):
    assert_moments(fit(RETURNS, "--rate", "3%"), RETURNS, np.expm1(0.03 / 12))


def test_ambiguities_name_the_flag_that_settles_them(fit):
    firsts = dated("01/%m/%Y")[:12]  # Twelve months, or twelve days of January.
    with pytest.raises(InputError, match=r"line 3: '01/02/2010'.*--date-order dmy"):
        fit(firsts)
    assert_moments(fit(firsts, "--date-order", "dmy"), RETURNS[:12])
    whole = (1000 * (1 + RETURNS).cumprod()).round()
    grouped = whole.map(lambda v: f"{v:,.0f}".replace(",", ".")).to_csv(sep=";")
    with pytest.raises(InputError, match="--decimal"):
        fit(grouped)
    assert_moments(fit(grouped, "--decimal", "comma"), whole.pct_change()[1:])
    with pytest.raises(InputError, match="--kind"):
        fit(10 * RETURNS.clip(-0.09))
    assert_moments(fit(10 * RETURNS, "--kind", "percent"), RETURNS / 10)


@pytest.mark.parametrize(
    ("name", "encoding", "flags"),
    [
        ("Société", "cp1252", []),
        ("Сбербанк России", "cp1251", []),
        ("トヨタ自動車", "cp932", []),
        ("Łódź", "cp1250", ["--encoding", "cp1250"]),
    ],
)
def test_code_pages(fit, name, encoding, flags):
    result = fit(RETURNS.rename(columns={"a": name}).to_csv().encode(encoding), *flags)
    assert result.market["assets"] == [name, "b"]
    assert ("not UTF-8" in result.err) == (not flags)


@pytest.mark.parametrize(
    "name", ["NO", "0700", "^GSPC", 'a "b": #c', "${x}", "x\nsteps: 1", "c, d"]
)
def test_names_stay_text(fit, name):
    result = fit(RETURNS.rename(columns={"a": name}), "--columns", f"{name},b", "--excess", name)
    assert result.market["assets"] == [name.replace("\n", " "), "b"]
    assert yaml.safe_load(result.text)["steps"] == 36


def with_line(line):
    lines = RETURNS.to_csv().splitlines()
    return "\n".join([*lines[:5], line, *lines[6:]])


@pytest.mark.parametrize(
    ("history", "flags", "message"),
    [
        (RETURNS[:8], [], "8 months for 2 assets and 0 predictors, which need at least 12"),
        (RETURNS, ["--columns", "aa"], "no column 'aa'.*Did you mean 'a'"),
        (RETURNS, ["--predictor", "__import__('os').getpid()"], "A predictor is a column"),
        (RETURNS, ["--predictor", "log(b)"], "undefined in 2010"),
        (RETURNS, ["--every", "day"], "--every month"),
        (RETURNS, ["--from", "2030-01"], "run from 2010-01 to 2014-12"),
        (RETURNS, ["--from", "2010-13"], "YYYY-MM"),
        (RETURNS, ["--rate", "4"], "annual decimal"),
        (RETURNS, ["--kind", "prices"], "no price"),
        (100 * RETURNS, ["--kind", "returns"], "--kind percent"),
        (1 + RETURNS, [], "--kind"),
        ((3 * RETURNS).round(2), [], "--kind"),
        (PRICES, ["--kind", "log"], "too large for a log return"),
        (RETURNS.assign(c=100 * SIGNAL), [], "do not look alike"),
        (RETURNS.assign(c=RETURNS.a), [], "a, c are copies"),
        (RETURNS.assign(c=0.04), ["--rate", "c"], "--rate-unit"),
        (RETURNS.assign(c=1.0), ["--predictor", "c"], "does not vary"),
        (RETURNS.set_axis(["a", "a"], axis=1), [], "2 columns named 'a'"),
        (with_line("2010-05-31,0.01,O.02"), [], "line 6, column b: 'O.02' is not a number"),
        (with_line("2010-05-31,0,01,0,02"), [], "line 6 has more cells"),
        (with_line("2010-02-30,0.01,0.02"), [], "line 6: '2010-02-30' is not a date"),
        (with_line("2010-04-30,0.01,0.02"), [], "repeats the date 2010-04-30"),
        (with_line('2010-05-31,"0,01",0.02'), [], "another decimal mark"),
        (with_line('2010-05-31,"0.01,0.02'), [], "never closed"),
        (pd.DataFrame({"Due": MONTHS}, MONTHS), [], "no asset to fit"),
        (RETURNS.to_csv(index=False), [], "no column of dates"),
        ("a," * 6000 + "\n" + "1," * 6000, [], "5,000 columns"),
        (b"PK\x03\x04broken", [], "not a readable xlsx"),
        ("<!DOCTYPE html><p>Sign in</p>", [], "not a table"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(fit, history, flags, message):
    with pytest.raises(InputError, match=message):
        fit(history, *flags)


def test_a_predictor_that_drifts_away_gets_a_warning(fit):
    result = fit(RETURNS.assign(x=1.05 ** np.arange(60) + SIGNAL), "--predictor", "x")
    assert result.market["predictors"][0]["mean_reversion"] < 0
    assert "warning: the mean reversion of x" in result.err


def test_an_existing_file_is_kept(tmp_path):
    history = tmp_path / "history.csv"
    RETURNS.to_csv(history)
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    with pytest.raises(InputError, match="never overwritten"):
        command.execute(parser.parse_args([str(history), "--out", str(history)]))
    assert history.read_text() == RETURNS.to_csv(lineterminator="\n")


@needs_published
@pytest.mark.parametrize(
    ("problem", "file", "flags"),
    [
        ("us_stocks", "goyal_welch_2022.csv", ["--columns", "CRSP_SPvw"]),
        (
            "us_industries",
            "10_Industry_Portfolios.CSV",
            ["--side", PUBLISHED / "goyal_welch_2022.csv"],
        ),
    ],
)
def test_the_bundled_markets_are_reproduced(fit, problem, file, flags):
    common = ["--predictor", "log(D12/Index)", "--rate", "Rfree", "--from", "1952-01"]
    result = fit(PUBLISHED / file, *flags, *common, "--to", "2022-12")
    market, record = result.market, yaml.safe_load(result.text)["estimation"]
    bundled = yaml.safe_load((ROOT / "conf" / "problems" / f"{problem}.yaml").read_text())
    stored, bundled = bundled["estimation"], bundled["market"]
    assert (record["years"], record["sample"]) == (stored["years"], stored["sample"])
    for key in ("predictor_means", "predictor_covariance"):
        np.testing.assert_allclose(record[key], stored[key], atol=1e-6)
    for document in (market, bundled):
        del document["assets"], document["predictors"][0]["name"]
    assert market == bundled


@needs_published
@pytest.mark.parametrize(
    ("file", "flags", "assets", "sample"),
    [
        ("goyal_welch_2018.csv", ["--columns", "CRSP_SPvw"], 1, "1116 months, 1926-01 to 2018-12"),
        ("F-F_Research_Data_Factors.CSV", [], 3, "1147 months, 1926-07 to 2022-01"),
        ("pypfopt_stock_prices.csv", [], 20, "42 months, 2014-10 to 2018-03"),
        ("yfinance_ticker_price_header.csv", ["--every", "day"], 14, "250 days"),
        ("etf_weekly_late_listings.csv", [], 11, "208 months, 2007-02 to 2024-05"),
        ("german_dax.csv", [], 1, "313 months, 1990-02 to 2016-02"),
    ],
)
def test_published_files_are_read_as_they_stand(fit, file, flags, assets, sample):
    result = fit(PUBLISHED / file, *flags)
    assert len(result.market["assets"]) == assets
    assert sample in result.out
    assert all(0.03 < volatility < 0.8 for volatility in result.market["volatility"])
