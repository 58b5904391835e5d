"""Generated histories in the layouts of vendors' exports. Each must give the same market."""

import numpy as np
import pandas as pd
import pytest
import xlwt
from histories import DAYS, MONTHS, PRICE_RETURNS, PRICES, RETURNS, assert_moments

from samegrid.errors import InputError

ENDS = PRICES.resample("ME").last()
LEVELS = (100 * (1 + RETURNS).cumprod()).set_axis(["AAA", "BBB"], axis=1)


def body(frame, spelling="%Y-%m-%d", **options):
    return frame.to_csv(header=False, date_format=spelling, **options)


def bars(prices, names=("Open", "High", "Low", "Close", "Volume")):
    opening = prices.shift().bfill() * (1 + 0.001 * np.sin(np.arange(len(prices))))
    both = pd.concat([opening, prices], axis=1)
    columns = [opening, both.max(axis=1) * 1.003, both.min(axis=1) * 0.997, prices, 1e4 * opening]
    return pd.concat(columns, axis=1, keys=names)


def own_dates(spelling, first="Date", second="Date", gap=True):
    """b also has a row before a's first, so the two are out of step."""
    early = pd.concat([pd.Series({pd.Timestamp("2018-11-30"): 900.0}), ENDS.b])
    parts = [pd.Series(spelling(ENDS.index)), ENDS.a, *[pd.Series([""])] * gap]
    parts += [pd.Series(spelling(early.index)), early]
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    return frame.set_axis([first, "a", *[""] * gap, second, "b"], axis=1)


def iso(dates):
    return dates.strftime("%Y-%m-%d")


def serial(dates):
    return (dates - pd.Timestamp("1899-12-30")).days


def in_zone(frame, zones, shown="UTC"):
    parts = [
        frame[name].tz_localize(zone).tz_convert(shown)
        for name, zone in zip(frame, zones, strict=True)
    ]
    return pd.concat(parts, axis=1, sort=True)


def unix(frame):
    return frame.set_axis(pd.Index(frame.index.as_unit("s").asi8, name="timestamp"))


def long(frame, name="ticker", value="close"):
    return frame.rename_axis(columns=name).stack().rename(value).reset_index()


STARTS = ENDS.to_period("M").to_timestamp()
OWN = own_dates(iso)
BOTH_BARS = pd.concat({name: bars(PRICES[name]) for name in PRICES}, axis=1)
TWO_ASSETS = {
    "Bloomberg, no preamble": ",a,b\n,PX_LAST,PX_LAST\n" + body(ENDS, "%m/%d/%Y"),
    "Bloomberg, total return": "Start Date,12/31/2018\nPeriod,M\n\n,a,b\n"
    + ",Total Return Index (Gross Dividends)" * 2
    + "\nDates,TOT_RETURN_INDEX_GROSS_DVDS,TOT_RETURN_INDEX_GROSS_DVDS\n"
    + body(ENDS),
    "Bloomberg, an unknown field": ",a,b\n,Fund Value,Fund Value\nDates,FUND_V,FUND_V\n"
    + body(ENDS),
    "Bloomberg, merged tickers": ",a,,b,\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME\n"
    + body(ENDS.assign(v=7, w=9)[["a", "v", "b", "w"]]),
    "Bloomberg, a block each": "a,,,b,\nDate,PX_LAST,,Date,PX_LAST\n" + body(OWN, index=False),
    "Bloomberg, labelled blocks": "Security,a,,Security,b\nCurrency,USD,,Currency,USD\n,,,,\n"
    "Date,PX_LAST,,Date,PX_LAST\n" + body(OWN, index=False),
    "names over the dates": "a,,,b,\n" + body(OWN, index=False),
    "names over the values": ",a,,,b\nDate,Close,,Date,Close\n" + body(OWN, index=False),
    "titled blocks of one field": "a,,,b,\nDate,Level,,Date,Level\n" + body(OWN, index=False),
    "dates side by side": own_dates(iso, second="Date.1", gap=False).to_csv(index=False),
    "serial dates side by side": own_dates(serial, second="").to_csv(index=False),
    "dates after their series": OWN.iloc[:, [1, 0, 4, 3]].to_csv(index=False),
    "dates in rows": OWN.T.to_csv(header=False),
    "Datastream": "Start,2018-12-31\nEnd,2020-12-31\nFrequency,M\nName,Alpha,Beta\nCode,a,b\n"
    "CURRENCY,U$,E\n" + body(ENDS),
    "Refinitiv": ",a,b\nTimestamp,TRDPRC_1,TRDPRC_1\n" + body(PRICES[::-1], "%d-%b-%Y"),
    "central bank": "F1 INDICES\nTitle,Alpha,Beta\nFrequency,Monthly,Monthly\nUnits,Index,Index\n\n"
    "Source,x,y\nPublication date,05-Jan-2021,05-Jan-2021\nSeries ID,a,b\n" + body(ENDS),
    "a description under the names": "Date,a,b\n,Alpha fund,Beta fund\n" + body(ENDS),
    "groups over the names": ",Equity,\nDate,a,b\n" + body(ENDS),
    "start and end": ENDS.reset_index(names="End date")
    .assign(**{"Start date": ENDS.index - pd.offsets.MonthEnd()})
    .iloc[:, [3, 0, 1, 2]]
    .to_csv(index=False),
    "a second spelling of the date": ENDS.assign(yyyymm=ENDS.index.strftime("%Y%m")),
    "a date of report between": ENDS.assign(
        **{"Report date": ENDS.index + pd.Timedelta(days=9)}
    ).iloc[:, [0, 2, 1]],
    "quantmod": BOTH_BARS.set_axis([f"{t}.{q}" for t, q in BOTH_BARS], axis=1).assign(
        mavg=PRICES.a
    ),
    "lower-case prefixes": BOTH_BARS.set_axis([f"{t}_{q.lower()}" for t, q in BOTH_BARS], axis=1),
    "UTC days": in_zone(PRICES, ["America/New_York", "Europe/London"]),
    "UTC days in Asia": in_zone(PRICES, ["Asia/Tokyo", "Asia/Kolkata"]),
    "UTC months": in_zone(STARTS, ["Australia/Sydney", "America/New_York"]),
    "Unix months": unix(in_zone(STARTS, ["Europe/Zurich", "Europe/London"])),
    "months in New York time": in_zone(
        STARTS, ["Europe/Paris", "America/New_York"], "America/New_York"
    ),
    "closing times": in_zone(ENDS.shift(16, "h"), ["America/New_York", "Europe/London"]),
    "ends of days": ENDS.shift(86399, "s").tz_localize("UTC"),
    "first of the month": STARTS.to_csv(date_format="%d/%m/%Y"),
    "long, with more columns": long(PRICES)
    .assign(sector="x", volume=range(2 * len(DAYS)))
    .to_csv(index=False),
    "long, any identifier": long(ENDS, "Wertpapier", "Wert").to_csv(index=False),
    "long, dates second": long(ENDS, "Symbol")
    .iloc[::-1, [1, 0, 2]]
    .sort_values("Symbol", kind="stable")
    .to_csv(index=False),
}


@pytest.mark.parametrize("how", TWO_ASSETS)
def test_two_assets(fit, how):
    result = fit(TWO_ASSETS[how], "--rate", "0")
    assert result.market["assets"] == ["a", "b"]
    assert_moments(result, PRICE_RETURNS)


ONE_ASSET = {
    "Italian": bars(PRICES.a, ["Apertura", "Massimo", "Minimo", "Chiusura", "Volume"]),
    "Hungarian": bars(PRICES.a, ["Nyitó", "Maximum", "Minimum", "Záró", "Forgalom"]),
    "Finnish, close first": bars(PRICES.a, ["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"]).iloc[
        ::-1, [3, 0, 1, 2, 4]
    ],
    "Korean": bars(PRICES.a, ["시가", "고가", "저가", "종가", "거래량"]),
    "a prefix": bars(PRICES.a).add_prefix("AAPL.").assign(dn=PRICES.b, direction="up"),
    "a prefix with no break": bars(PRICES.a).add_prefix("idx"),
    "numbered": bars(PRICES.a, ["1. open", "2. high", "3. low", "4. close", "5. volume"]),
    "Investing.com": bars(PRICES.a, ["Open", "High", "Low", "Price", "Vol."]).assign(
        **{"Vol.": "1.2M", "Change %": "0.1%"}
    ),
    "Stooq's archive": bars(PRICES.a, ["<OPEN>", "<HIGH>", "<LOW>", "<CLOSE>", "<VOL>"]).assign(
        **{"<TICKER>": "A.US", "<PER>": "D"}
    ),
    "a named row": bars(PRICES.a).assign(Name="AAPL", Currency="USD"),
    "Bloomberg": "Security,a\nStart Date,1/1/2018\nPeriod,D\n\nDate,PX_LAST,PX_VOLUME\n"
    + body(PRICES),
    "a row a year": "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,YTD\n"
    + body(pd.DataFrame(PRICE_RETURNS.a.to_numpy().reshape(2, 12), [2019, 2020]).assign(ytd=0.1)),
    "a level and its volume": PRICES.set_axis(["Level", "Volume"], axis=1),
    "UTC months in Tokyo": in_zone(STARTS[["a"]], ["Asia/Tokyo"]),
}


@pytest.mark.parametrize("how", ONE_ASSET)
def test_one_asset(fit, how):
    result = fit(ONE_ASSET[how], "--rate", "0")
    assert_moments(result, PRICE_RETURNS.a)
    assert "2019-01 to 2020-12" in result.out


def test_indices_that_stay_in_order_are_no_high_and_low(fit):
    noise = RETURNS.b.abs().cumsum() / 20
    three = pd.concat(
        {
            k: LEVELS.AAA * (1 + s * (noise - noise.iloc[0]) ** p)
            for k, s, p in (("x", 1, 1), ("y", 0, 1), ("z", -1, 1.5))
        },
        axis=1,
    )
    assert fit(three).market["assets"] == ["x", "y", "z"]


def test_a_panel_with_codes_a_renamed_ticker_and_common_columns(fit):
    panel = long(RETURNS.assign(c=RETURNS.a[::-1].to_numpy()), "TICKER", "RET")
    panel["PERMNO"] = panel.TICKER.map({"a": 14593, "b": 13407, "c": 10107})
    panel = panel.assign(PRC=-20.5 - panel.index, SHRCD=11, rf=0.002, RET=panel.RET.astype(object))
    panel.loc[:2, "RET"] = ["C", -66.0, "B"]
    text = panel.to_csv(index=False, date_format="%Y%m%d")
    result = fit(text, "--members", "a,b")
    assert result.market["assets"] == ["a", "b"]
    assert_moments(result, RETURNS[1:], 0.002)
    assert_moments(fit(text, "--columns", "14593,13407"), RETURNS[1:], 0.002)
    panel.loc[(panel.TICKER == "b") & (panel.index > 90), "TICKER"] = "META"
    assert fit(panel.to_csv(index=False), "--columns", "RET").market["assets"] == [
        "14593",
        "13407",
        "10107",
    ]
    for flags, message in (
        (["--id", "PERMN"], "--id: there is no column 'PERMN'"),
        (["--members", "aa"], "'aa' is not among the assets. Did you mean 'a'"),
    ):
        with pytest.raises(InputError, match=message):
            fit(text, *flags)
    with pytest.raises(InputError, match="with --columns; it has x, y"):
        fit(long(RETURNS, value="x").assign(y=lambda f: 2 * f.x).to_csv(index=False))


def test_files_of_different_spacing_and_kind_with_the_rate_among_them(fit, tmp_path):
    paths = [tmp_path / name for name in ("SPY.csv", "fund.csv", "BIL.csv")]
    bars(PRICES.a).to_csv(paths[0])
    (100 * PRICE_RETURNS.b).rename("Return").to_csv(paths[1])
    bars(pd.Series(91 * 1.002 ** np.arange(25), ENDS.index)).to_csv(paths[2])
    result = fit(*paths, "--rate", "BIL")
    assert result.market["assets"] == ["SPY", "Return"]
    assert_moments(result, PRICE_RETURNS, 0.002)
    bars(PRICES.b).to_csv(paths[1])
    opens = fit(*paths[:2], "--columns", "Open")
    assert opens.market["assets"] == ["SPY", "fund"] and "under Open" in opens.out


def test_an_old_workbook_with_a_sheet_for_each_ticker(fit, tmp_path):
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for name in ENDS:
        sheet = book.add_sheet(name)
        sheet.write(0, 0, "Date")
        sheet.write(0, 1, "Close")
        for row, (date, price) in enumerate(ENDS[name].items(), 1):
            sheet.write(row, 0, date.to_pydatetime(), day)
            sheet.write(row, 1, price)
    book.save(tmp_path / "old.xls")
    result = fit(tmp_path / "old.xls", "--table", "all")
    assert result.market["assets"] == ["a", "b"]
    assert_moments(result, PRICE_RETURNS)
    with pytest.raises(InputError, match="not a readable xls"):
        fit((tmp_path / "old.xls").read_bytes()[:600])


@pytest.mark.parametrize(
    ("text", "net", "warns"),
    [
        ("Monthly excess returns\n\nDate,a,b\n{}", [1, 1], False),
        ("Date,a,b\n{}\nNote: all are net of the risk-free rate.\n", [1, 1], False),
        ("Returns over the one-month T-bill\nDate,a,b\n{}", [1, 1], False),
        (",Excess return,Total return\nDate,a,b\n{}", [1, 0], False),
        (",Excess returns,\nDate,a,b\n{}", [1, 1], False),
        ("Date,a,b_excess\n{}", [0, 1], False),
        ("Total returns (not excess returns)\nDate,a,b\n{}", [0, 0], False),
        ("Date,a,b\n{}\nAny use in excess of the licence is forbidden.\n", [0, 0], False),
        ("Returns net of fees\nDate,a,b\n{}", [0, 0], False),
        ("Returns in excess of the benchmark\nDate,a,b\n{}", [0, 0], True),
        ("Mkt is an excess return\nDate,Mkt,b\n{}", [0, 0], True),
    ],
)
def test_words_that_say_excess(fit, text, net, warns):
    result = fit(text.format(body(RETURNS)), "--rate", "0.024")
    rate = np.expm1(0.002)
    assert_moments(result, RETURNS + rate * np.array(net), rate)
    assert ("give --excess" in result.err) == warns
    assert ("Read as excess" in result.out) == any(net)


def test_a_sheet_named_excess_and_a_title_that_says_log(fit, tmp_path):
    RETURNS.to_excel(tmp_path / "book.xlsx", sheet_name="Excess Returns")
    rate = np.expm1(0.002)
    assert_moments(fit(tmp_path / "book.xlsx", "--rate", "0.024"), RETURNS + rate, rate)
    assert_moments(
        fit(tmp_path / "book.xlsx", "--rate", "0.024", "--excess", "none"), RETURNS, rate
    )
    assert_moments(fit("Log returns in percent\n" + (100 * np.log1p(RETURNS)).to_csv()), RETURNS)


NEAR_ZERO = pd.Series(np.resize([0.13, 0.09, 0.05, 0.02, 0.07, 0.01, 0.16], 60), MONTHS)
EARNED = (1 + NEAR_ZERO.shift().bfill() / 100) ** (1 / 12) - 1


@pytest.mark.parametrize(
    ("name", "values", "monthly"),
    [
        ("DGS3MO", NEAR_ZERO, EARNED),
        ("DTB3", NEAR_ZERO / 100, EARNED),
        ("3m yield", NEAR_ZERO, EARNED),
        ("tbl", NEAR_ZERO / 100, EARNED),
        ("Euribor", -NEAR_ZERO, (1 - NEAR_ZERO.shift().bfill() / 100) ** (1 / 12) - 1),
        ("cash", (1 + NEAR_ZERO / 100).cumprod(), NEAR_ZERO[1:] / 100),
        ("fund", 10 * (1 + NEAR_ZERO / 100).cumprod(), NEAR_ZERO[1:] / 100),
    ],
)
def test_rates_near_zero_and_bill_indices(fit, name, values, monthly):
    result = fit(RETURNS.assign(**{name: values}), "--rate", name)
    assert_moments(result, RETURNS.loc[monthly.index], monthly)


def test_an_unnamed_rate_near_zero_is_asked_about(fit):
    with pytest.raises(InputError, match="--rate-unit"):
        fit(RETURNS.assign(bills=NEAR_ZERO), "--rate", "bills")


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (0.025 + RETURNS.a.rolling(12, min_periods=1).mean() / 4, "a yield, a ratio or a level"),
        (NEAR_ZERO / 50, "looks like cash"),
        (RETURNS.a.shift(), "odd follows a one month later"),
    ],
)
def test_the_last_check_names_the_column_and_the_likely_cause(fit, column, cause):
    for flags in ([], ["--shrink"]):
        result = fit(RETURNS.assign(odd=column), "--rate", "0", *flags)
        assert "warning: odd " in result.err and cause in result.err
    assert not fit(RETURNS, "--rate", "0").err


def test_one_member_of_a_panel_gives_its_columns_as_assets(fit):
    panel = pd.concat({"X": 2 * RETURNS, "Y": RETURNS}, names=["country"]).assign(bill=0.002)
    result = fit(panel, "--members", "Y", "--columns", "a,b", "--rate", "bill")
    assert result.market["assets"] == ["a", "b"]
    assert_moments(result, RETURNS, 0.002)


def test_a_yield_among_prices_gets_a_warning(fit):
    level = 2 + np.sin(np.arange(25) / 4)
    assert "DGS10 may be a yield" in fit(ENDS.assign(DGS10=level), "--rate", "0").err
    assert not fit(ENDS.rename(columns={"a": "High Yield"}), "--rate", "0").err


@pytest.mark.parametrize(
    ("factor", "words"),
    [(2 / 3, "3-for-2 split"), (10, "1-for-10 split"), (0.01, "change of unit")],
)
def test_jumps_in_daily_prices(fit, factor, words):
    prices = PRICES.assign(b=PRICES.b * np.where(DAYS >= "2019-06-12", factor, 1))
    assert f"2019-06-12 (like a {words})" in fit(prices, "--rate", "0").err


def test_a_wide_panel_sorted_by_date_with_dates_of_events(fit):
    members = {10001 + i: RETURNS.a * (1 + i / 999) for i in range(320)} | {93436: RETURNS.b}
    panel = long(pd.DataFrame(members)[:14], "PERMNO", "RET").iloc[:, [1, 0, 2]]
    panel.insert(2, "DCLRDT", (panel.Date - pd.to_timedelta(panel.index, "D"))[::9])
    result = fit(panel.to_csv(index=False), "--members", "10001,93436")
    assert_moments(result, RETURNS[:14])


def test_rows_within_a_day_are_no_members(fit):
    hourly = long(PRICES.set_axis(["10:00", "11:00"], axis=1), "Hour").to_csv(index=False)
    with pytest.raises(InputError, match="repeats the date"):
        fit(hourly)


def test_prices_in_the_range_of_serial_dates_stay_prices(fit):
    prices = (PRICES + 42700).round()
    result = fit(prices.set_axis(serial(DAYS)).to_csv(index_label="Date"))
    assert_moments(result, prices.resample("ME").last().pct_change()[1:])


def test_a_title_covers_series_that_have_their_own_dates(fit):
    parts = [RETURNS.a[1:].reset_index(), RETURNS.b.reset_index()]
    text = "Excess returns\n\n" + pd.concat(parts, axis=1).to_csv(index=False)
    rate = np.expm1(0.002)
    assert_moments(fit(text, "--rate", "0.024"), RETURNS[1:] + rate, rate)


def test_names_under_merged_groups(fit):
    text = ",Returns,,Value of $100,\nYear,Stocks,Bonds,Stocks,Bonds\n" + body(RETURNS.join(LEVELS))
    assert_moments(fit(text, "--columns", "Returns Stocks,Returns Bonds"), RETURNS)
    with pytest.raises(InputError, match=r"Returns Stocks.*Value of .100 Stocks"):
        fit(text, "--rate", "Stocks")


def test_several_side_files(fit, tmp_path):
    pd.Series(0.002, MONTHS, name="RF").to_csv(tmp_path / "rate.csv")
    LEVELS.to_csv(tmp_path / "levels.csv")
    sides = ["--side", tmp_path / "rate.csv", "--side", tmp_path / "levels.csv"]
    market = fit(RETURNS, *sides, "--predictor", "log(AAA/BBB)").market
    assert market["rate"] == pytest.approx(12 * np.log(1.002), abs=1e-6) and market["predictors"]
