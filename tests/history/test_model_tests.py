"""``fit`` says when its model is wrong, and seldom when it is right."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from histories import RETURNS, SIGNAL, monthly
from scipy import stats

import samegrid
from samegrid.files.remarks import Remarks
from samegrid.history import FitRequest, fit_history
from samegrid.history.diagnostics import LEVEL, persistence_chances, tail_chances
from samegrid.history.predictability import out_of_sample_r2
from samegrid.history.sample import read_sample
from samegrid.model.slope_limits import SlopeLimits

CALM = np.random.default_rng(3).normal(0.005, 0.03, (3, 360))


@pytest.mark.parametrize("periods", [14, 36, 240])
def test_each_statistic_has_about_its_level_on_gaussian_returns(periods):
    random, count = np.random.default_rng(0), 4000
    returns, lagged = (
        random.normal(size=(periods, count)),
        random.normal(size=(periods, 1)).cumsum(0),
    )
    sizes = np.abs(returns - returns.mean(axis=0))
    for chances in (*tail_chances(returns, lagged), persistence_chances(sizes, 12)):
        # Four statistics at this rate would reach 5%; the margin is three standard errors.
        assert (chances < LEVEL).mean() < 0.0125


CRASH = np.where(np.arange(360) == 100, -0.22, CALM[1])
CLUSTERS = CALM[1] * np.where(np.arange(360) // 30 % 2, 2.0, 0.7)
WRONG = {
    "crash": (
        {"b": CRASH},
        r"fat tails in b \(.*-\d.\d standard deviations in 1958-05.*--resample",
    ),
    "clusters": ({"b": CLUSTERS}, r"clustered volatility in b .*--regimes 2"),
    "rate": ({"RF": np.linspace(0.005, 0.001, 360)}, r"from 1.3% to 5.9% a year.*--moving-rate"),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_failed_test_names_the_asset_and_the_flag_and_stays_with_the_problem(
    fit, tmp_path, fault
):
    changes, finding = WRONG[fault]
    result = fit(
        monthly(**{"a": CALM[0], "b": CALM[1], "RF": 0.002} | changes), "--rate-unit", "returns"
    )
    assert "FAILED" in result.out and " a (" not in result.err
    assert re.search(finding, result.err)
    warnings = samegrid.load_problem(tmp_path / "fitted.yaml").warnings()
    assert re.search(finding, " ".join(warnings))


def test_a_gaussian_history_with_a_noisy_rate_passes():
    history = monthly(a=CALM[0], b=CALM[1], RF=0.002 + CALM[2] / 10)
    fitted = fit_history(history, rate_unit="returns")
    assert fitted.warnings == [] and "failed_tests" not in fitted.document["estimation"]


def test_the_remedy_says_what_it_cannot_go_with():
    fitted = fit_history(monthly(b=CRASH, y=CALM[0]), rate=0.0, predictors=["y"], shrink=True)
    assert any("`resample`, without `shrink` or predictors," in text for text in fitted.warnings)


def test_slopes_come_with_t_ratios_and_an_r2_from_the_past_alone():
    options = {"columns": "a", "rate": 0.0, "predictors": ["y"]}
    sample = read_sample(FitRequest(RETURNS.assign(y=SIGNAL), **options), Remarks())
    x, y = sample.excess_returns[:, 0], sample.lagged[:, 0]
    forecasts = [np.polyval(np.polyfit(y[:t], x[:t], 1), y[t]) for t in range(19, 59)]
    means = pd.Series(x).expanding().mean().shift().to_numpy()[19:]
    r2 = 1 - ((x[19:] - forecasts) ** 2).sum() / ((x[19:] - means) ** 2).sum()
    line, summary = stats.linregress(y, x), fit_history(RETURNS.assign(y=SIGNAL), **options).summary
    assert f"{12 * line.slope:.3g} (t {line.slope / line.stderr:.1f})" in summary
    assert f"{r2:.2%}" in summary
    # A slope whose sign is never found stays at 0, and forecasts as the past mean does.
    falling = replace(sample, excess_returns=sample.excess_returns - sample.lagged * 10)
    positive = SlopeLimits.stated({"y": {"sign": 1}}, ["y"], ["a"])
    assert out_of_sample_r2(falling, positive)[0] == pytest.approx([0], abs=1e-12)
