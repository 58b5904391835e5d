"""Views against PyPortfolioOpt, limited slopes against SciPy, and what stress draws after them."""

import numpy as np
import pandas as pd
import pytest
from histories import monthly
from pypfopt.black_litterman import BlackLittermanModel, market_implied_prior_returns
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from samegrid import Problem
from samegrid.errors import InputError
from samegrid.history import fit_history
from samegrid.model.parameters import MarketParameters
from samegrid.model.redrawing import PriorKnowledge, posterior_draws, standard_errors
from samegrid.model.regressors import regressors
from samegrid.model.slope_limits import SlopeLimits
from verify.estimation.calibration import calibrate

_random = np.random.default_rng(4)
_returns = 0.005 + _random.normal(size=(240, 3)) @ [
    [0.04, 0.02, 0.005],
    [0, 0.03, 0],
    [0, 0, 0.015],
]
_signals = 0.04 + lfilter(
    [0.01], [1, -0.8], _random.normal(size=(240, 2)) @ [[1, 0.7], [0, 0.7]], 0
)
ASSETS = ["us", "ex-us", "bonds"]
HISTORY = monthly(**dict(zip([*ASSETS, "x", "y"], np.hstack([_returns, _signals]).T, strict=True)))
PICKS, STATED, DOUBT = (
    np.array([[1.0, 0, 0], [0, 1, -1]]),
    np.array([0.04, 0.015]),
    np.array([0.02, 0.01]),
)
VIEWS = pd.DataFrame({"view": ["us", "ex-us - bonds"], "premium": STATED, "uncertainty": DOUBT})


def fitted(**options):
    return fit_history(HISTORY, columns=ASSETS, kind="log", rate=0.02, **options).document


def draws(document, count=20_000):
    market, record = document["market"], document["estimation"]
    found, known = MarketParameters.of(market), PriorKnowledge.of(market, record)
    random = np.random.default_rng(0)
    return posterior_draws(found, regressors(market, record), record, random, count, True, known)[0]


@pytest.mark.parametrize("benchmark", [None, "us=50%,ex-us=0.2,bonds=0.3"])
def test_the_premia_and_their_draws_have_pyportfolioopts_posterior(benchmark):
    plain = MarketParameters.of(fitted()["market"])
    covariance, prior, years = pd.DataFrame(plain.covariance, ASSETS, ASSETS), plain.premium, 40
    if benchmark:
        weights = pd.Series([0.5, 0.2, 0.3], ASSETS)
        prior = market_implied_prior_returns(weights, 2.5, covariance, risk_free_rate=0)
    model = BlackLittermanModel(
        covariance, prior, Q=STATED, P=PICKS, omega=np.diag(DOUBT**2), tau=1 / years
    )
    document = fitted(views=VIEWS, benchmark=benchmark, prior_years=years)
    np.testing.assert_allclose(document["market"]["premium"], model.bl_returns(), atol=2e-6)
    posterior = (model.bl_cov() - covariance).to_numpy()
    errors = standard_errors(document["market"], document["estimation"])["premium"]
    np.testing.assert_allclose(errors**2, posterior.diagonal(), rtol=1e-4)
    whitened = np.linalg.solve(np.linalg.cholesky(posterior), draws(document).premium.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=4 * (2 / 20_000) ** 0.5)


def test_a_confidence_is_idzoreks_and_the_history_weighs_as_its_length():
    plain = MarketParameters.of(fitted()["market"])
    model = BlackLittermanModel(
        plain.covariance,
        plain.premium,
        Q=STATED,
        P=PICKS,
        omega="idzorek",
        view_confidences=[0.3, 0.8],
        tau=1 / 20,
    )
    views = VIEWS.drop(columns="uncertainty").assign(confidence=["30%", "80%"])
    np.testing.assert_allclose(
        fitted(views=views)["market"]["premium"], model.bl_returns(), atol=2e-6
    )


SPELLINGS = {
    "versus": "Our views\n\nAsset,Versus,Premium,Uncertainty,Why\n"
    "US,,4%,2%,dear\nex-us,bonds,1.5%,1%,\n\nSource: us\n",
    "German": "asset;premium (%);uncertainty (%)\nus;4;2\nex-us vs bonds;1,5;1\n",
    "bare percent": "view,excess return,sd\nus,4,2\nex-us-bonds,1.5,1\n",
    "total returns": "view,expected return,uncertainty\n"
    "us,0.06,0.02\nex-us minus bonds,0.015,0.01\n",
    "weights": "name,bonds,us,ex-us,premium,uncertainty\n"
    "home,,1,,0.04,0.02\nspread,-1,0,1,0.015,0.01\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_views_are_read_however_they_are_written(tmp_path, spelling):
    (tmp_path / "views.csv").write_text(SPELLINGS[spelling])
    found = fitted(views=tmp_path / "views.csv")["estimation"]["views"]
    assert [view["weights"] for view in found] == [{"us": 1}, {"ex-us": 1, "bonds": -1}]
    assert [view["premium"] for view in found] == pytest.approx(STATED)
    assert [view["uncertainty"] for view in found] == pytest.approx(DOUBT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,premium\nus,4%\n", "no table of views"),
        ("asset,premium,uncertainty\nbnods,4%,1%\n", "line 2: 'bnods' .* 'bonds'"),
        ("asset,premium,uncertainty\nus,4%,0\n", "No view is certain"),
        ("asset,premium,uncertainty\nus,4%,\n", "has no uncertainty"),
        ("asset,premium,uncertainty\nus,0.8,0.5\n", "decimal or percent"),
        ("asset,premium,uncertainty\nus - us,1%,1%\n", "against itself"),
        ("asset,premium,uncertainty\nus,4,5,1\n", "more cells than the header"),
        ("us,bonds,premium,uncertainty\n1,#REF!,1%,1%\n", "has #REF! under bonds"),
        ("asset,less,premium,uncertainty\nus,bonds,1%,1%\n", "'less' names assets"),
        ("us,bnods,premium,uncertainty\n1,-1,1%,1%\n", "'bnods' is not among"),
    ],
)
def test_a_bad_view_is_named(tmp_path, text, message):
    (tmp_path / "views.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fitted(views=tmp_path / "views.csv")


def test_views_also_blend_with_a_table_of_assumptions():
    table = pd.DataFrame(
        {"asset": ["us", "bonds"], "premium": [0.06, 0.01], "volatility": [0.2, 0.05]}
    )
    table = table.assign(us=[1.0, 0.0], bonds=[0.0, 1.0])
    fit = fit_history(table, rate=0.02, expected="arithmetic", views=VIEWS[:1], prior_years=100)
    assert fit.document["market"]["premium"] == pytest.approx([0.05, 0.01])  # equally sure of each


def test_limited_slopes_are_bounded_least_squares():
    random = np.random.default_rng(0)
    design = random.normal(size=(30, 3)) @ (np.eye(3) + 1)
    responses = random.normal(size=(30, 40))
    names = list(map(str, range(40)))
    stated = {"p": {"sign": 1}, "q": {"sign": -1, "assets": names[:25]}}
    limits = SlopeLimits.stated(stated, ["p", "q", "r"], names)
    found = limits.nearest(np.linalg.lstsq(design, responses)[0], design.T @ design)
    for asset in range(40):
        bounds = [0, -np.inf if asset < 25 else -1e-14, -np.inf], [np.inf, 0, np.inf]
        expected = lsq_linear(design, responses[:, asset], bounds, method="bvls").x
        np.testing.assert_allclose(found[:, asset], expected, atol=1e-10)


def test_a_tied_slope_is_that_of_its_own_regression_and_only_it_is_drawn():
    document = fitted(predictors=["x", "y"], tie=["x=us", "y=ex-us,bonds"])
    alone = fit_history(HISTORY, columns="us", kind="log", rate=0.02, predictors=["x"]).document
    x, y = document["market"]["predictors"]
    assert x["slope"] == [*alone["market"]["predictors"][0]["slope"], 0, 0] and y["slope"][0] == 0
    assert document["market"]["volatility"][0] == alone["market"]["volatility"][0]
    slopes, error = draws(document).slopes, standard_errors(alone["market"], alone["estimation"])
    assert not slopes[:, 0, 1:].any() and not slopes[:, 1, 0].any()
    assert slopes[:, 0, 0].std() == pytest.approx(error["slope"].item(), rel=4 / 40_000**0.5)
    x["slope"][2] = 0.1  # typed in afterwards, so no longer known to be 0
    assert draws(document, 10).slopes[:, 0, 2].std() > 0


@pytest.mark.parametrize("shrink", [False, True])
def test_a_forecast_is_the_premium_in_the_fit_and_in_every_draw(shrink):
    options = {"forecast": {"x": "us"}, "sign": {"y": "-"}, "shrink": shrink}
    document = fitted(predictors=["x", "y"], **options)
    x, y = document["market"]["predictors"]
    assert x["slope"] == [1, 0, 0] and y["slope"][0] == 0 and max(y["slope"]) <= 0
    drawn = draws(document, 200)
    np.testing.assert_allclose(drawn.premium[:, 0], drawn.mean[:, 0], atol=1e-9)
    assert (drawn.slopes[:, 0] == [1, 0, 0]).all()
    assert drawn.slopes[:, 1].max() <= 0 < drawn.slopes[:, 1, 1].std()


def test_a_forecast_that_the_history_rejects_fails_a_test():
    history = HISTORY.assign(x=HISTORY.x + 0.2)
    fit = fit_history(history, columns="us", kind="log", rate=0.02, predictors="x", forecast="x=us")
    (finding,) = fit.document["estimation"]["failed_tests"]
    assert "a poor forecast: the premium of us" in finding and "--tie" in finding


def test_the_stress_test_stays_calibrated_with_views():
    found = calibrate(
        Problem.from_document(fitted(views=VIEWS, benchmark={"us": 0.6, "bonds": 0.4}))
    )
    assert found.exceeded < 0.05 + 3 * (0.05 / found.histories) ** 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tie": "z=us"}, "'z' is not among the predictors"),
        ({"tie": "x"}, "takes PREDICTOR=ASSET"),
        ({"tie": "x=gold"}, "'gold' is not among the assets"),
        ({"sign": "x=up"}, r"must be \+ or -"),
        ({"forecast": "x=us", "sign": "x=+"}, "settles every slope"),
        ({"forecast": "x=us", "views": VIEWS}, "settles the premium of us"),
        ({"views": VIEWS, "regimes": 2}, "for a Gaussian fit"),
        ({"prior_years": 10}, "needs `views`"),
        ({"benchmark": "us=60,bonds=40"}, "benchmark"),
    ],
)
def test_what_contradicts_itself_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fitted(predictors=["x"], **options)
