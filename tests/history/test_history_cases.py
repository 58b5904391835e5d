"""Files that once gave a wrong market or a refusal, each with its right figures."""

from pathlib import Path

import numpy as np
import pytest

from samegrid.errors import InputError

CASES = Path(__file__).with_name("cases")
USUAL = {"premium": [4.36, 1.17], "volatility": [14.51, 16.95], "correlation": 0.858}


def assert_figures(market, figures):
    """To the digits given."""
    for key, value in figures.items():
        if key == "correlation":
            assert market[key][0][1] == pytest.approx(value, abs=5.1e-4)
        else:
            np.testing.assert_allclose(100 * np.array(market[key]), value, rtol=0, atol=5.1e-3)


@pytest.mark.parametrize(
    ("file", "flags", "assets", "sample", "figures"),
    [
        ("bloomberg_three_header_rows/prices.csv", [], ["AAA Index", "BBB Index"], 36, USUAL),
        (
            "own_date_columns/prices.csv",
            [],
            None,
            33,
            {"premium": [3.08, -0.07], "correlation": 0.867},
        ),
        (
            "excess_returns_title/returns.csv",
            ["--rate", "0.03"],
            None,
            36,
            {"premium": [3.36, 0.17]},
        ),
        ("utc_monthly_bars/prices.csv", [], None, 36, USUAL),
        ("utc_monthly_bars/prices.csv", ["--time-zone", "Europe/Paris"], None, 36, USUAL),
        (
            "fred_yield_near_zero/returns.csv",
            ["--side", CASES / "fred_yield_near_zero/TB3MS.csv", "--rate", "TB3MS"],
            None,
            36,
            {"rate": 0.08, "premium": [6.28, 3.09]},
        ),
        (
            "crypto_daily_returns/returns.csv",
            ["--every", "day", "--members", "STOCK,COIN"],
            ["STOCK", "COIN"],
            260,
            {},
        ),
        ("long_format_extra_columns/panel.csv", ["--columns", "RET"], None, 36, USUAL),
        ("long_format_extra_columns/panel.csv", [], None, 36, USUAL),
        ("long_format_extra_columns/panel.csv", ["--id", "permno"], ["10001", "10002"], 36, USUAL),
        (
            "rate_as_price_index/prices.csv",
            ["--rate", "BILLS"],
            None,
            36,
            {"rate": 2.43, "premium": [3.93, 0.74]},
        ),
        (
            "stacked_header_words/prices.csv",
            ["--columns", "Total Return Price"],
            ["Total Return Price"],
            36,
            {"premium": [6.76], "volatility": [14.50]},
        ),
        ("first_of_month_dates/returns.csv", [], None, 36, USUAL),
        (
            "stooq_polish_headers/aaa_m.csv",
            [],
            ["aaa_m"],
            36,
            {"premium": [4.36], "volatility": [14.51]},
        ),
        ("one_file_per_asset/AAA.csv", [CASES / "one_file_per_asset/BBB.csv"], None, 36, USUAL),
        ("misleading_notes/panel.csv", [], ["10001", "10002"], 36, USUAL),
        ("misleading_notes/two_stamps.csv", [], None, 36, USUAL),
    ],
)
def test_the_right_market(fit, file, flags, assets, sample, figures):
    result = fit(CASES / file, *flags, *["--rate", "0.02"] * ("--rate" not in flags))
    assert result.market["assets"] == (assets or ["AAA", "BBB"])
    assert f"Sample: {sample} " in result.out
    assert_figures(result.market, figures)
    assert bool(result.err) == (file.startswith("utc") and not flags)


def test_a_coins_weekends_join_the_next_trading_day(fit):
    result = fit(CASES / "crypto_daily_returns/returns.csv", "--every", "day", "--rate", "0.02")
    coin = {key: result.market[key][1] for key in ("premium", "volatility")}
    assert_figures(coin, {"premium": 63.53, "volatility": 57.72})
    assert "count toward the next day" in result.out


@pytest.mark.parametrize("every", ["day", "week", "month"])
def test_a_split_is_named_with_its_day(fit, every):
    result = fit(CASES / "unadjusted_split/prices.csv", "--rate", "0.02", "--every", every)
    assert "STOCK moves by" in result.err and "2022-06-15 (like a 2-for-1 split)" in result.err
    assert not fit(CASES / "unadjusted_split/prices.csv", "--rate", "0", "--to", "2022-05").err


def test_a_negative_price_is_named_with_its_day(fit):
    with pytest.raises(InputError, match=r"BBB .* -104.78 on 2018-01-31.*negative price"):
        fit(CASES / "negative_adjusted_close/prices.csv")


def test_notes_are_true_of_the_file(fit):
    panel = fit(CASES / "misleading_notes/panel.csv").out
    assert "returns as decimals" in panel and "price" not in panel.lower()
    stamps = fit(CASES / "misleading_notes/two_stamps.csv").out
    assert "merged" in stamps and "left out" not in stamps.lower()
