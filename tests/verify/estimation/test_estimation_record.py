"""The ``estimation`` section, and the markets that are redrawn from it."""

import numpy as np
import pytest
from markets import bundled, random_problem
from scipy import stats

from samegrid import InputError, Problem
from samegrid.model.estimation import estimation_record
from samegrid.model.redrawing import redraw, standard_errors
from samegrid.model.regressors import regressors

DRAWS = 1500
# Four standard errors of a sample's standard deviation, as a share of it.
SPREAD = 4 / np.sqrt(2 * DRAWS)


def drawn(problem, count=DRAWS, **options):
    generator, document = np.random.default_rng(1), problem.document()
    return [
        redraw(document["market"], document["estimation"], generator, **options)
        for _ in range(count)
    ]


def premium_at(market, level):
    entry = market["predictors"][0]
    return market["premium"][0] + entry["slope"][0] * (level - entry["mean"])


@pytest.fixture(scope="module")
def fitted():
    """A market fitted by SciPy to a synthetic history, in units that are far from standard."""
    random, months = np.random.default_rng(0), 600
    shocks = random.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], months)
    level = np.full(months + 1, 90.0)
    for month in range(months):
        level[month + 1] = 5 + 0.9 * level[month] + 2 * shocks[month, 1]
    lagged = level[:-1]
    excess = 0.004 + 0.001 * (lagged - 50) + 0.04 * shocks[:, 0]
    returns, own = stats.linregress(lagged, excess), stats.linregress(lagged, level[1:])
    left = np.array([excess - returns.slope * lagged, level[1:] - own.slope * lagged])
    volatility, mean = np.sqrt(12) * left.std(1, ddof=2), own.intercept / (1 - own.slope)
    predictor = {
        "name": "level",
        "mean": mean,
        "start": 55,
        "mean_reversion": 12 * (1 - own.slope),
        "volatility": volatility[1],
        "correlation": [np.corrcoef(left)[0, 1]],
        "slope": [12 * returns.slope],
    }
    market = {
        "rate": 0.02,
        "assets": ["stock"],
        "premium": [12 * (returns.intercept + returns.slope * mean) + volatility[0] ** 2 / 2],
        "volatility": [volatility[0]],
        "predictors": [predictor],
    }
    record = estimation_record(months, 12, ["level"], lagged[:, None], source="a\nb", sample="c")
    return bundled("one_asset", market=market, constraints={}, estimation=record), returns, own


def test_draws_have_the_means_and_errors_of_least_squares(fitted):
    problem, returns, own = fitted
    markets = [draw.market for draw in drawn(problem)]
    slopes, speeds = (
        np.array([market["predictors"][0][key] for market in markets]).ravel()
        for key in ("slope", "mean_reversion")
    )
    intercepts = np.array([premium_at(m, 0) - m["volatility"][0] ** 2 / 2 for m in markets])
    drifts = speeds * [market["predictors"][0]["mean"] for market in markets]
    for values, estimate, error in (
        (slopes, returns.slope, returns.stderr),
        (intercepts, returns.intercept, returns.intercept_stderr),
        (speeds, 1 - own.slope, own.stderr),
        (drifts, own.intercept, own.intercept_stderr),
    ):
        assert values.mean() == pytest.approx(12 * estimate, abs=4 * 12 * error / np.sqrt(DRAWS))
        assert values.std() == pytest.approx(12 * error, rel=SPREAD)
    # A slope that is too high goes with a mean reversion that is too high.
    correlation = problem.document()["market"]["predictors"][0]["correlation"][0]
    assert np.corrcoef(slopes, speeds)[0, 1] == pytest.approx(-correlation, abs=0.06)
    errors = standard_errors(problem.document()["market"], problem.estimation)
    assert errors["slope"].item() == pytest.approx(12 * returns.stderr, rel=1e-6)
    assert errors["mean_reversion"].item() == pytest.approx(12 * own.stderr, rel=1e-6)


def test_the_covariance_is_inverse_wishart():
    market = {
        "rate": 0.0,
        "assets": ["a", "b", "c"],
        "premium": [0.05] * 3,
        "volatility": [0.1, 0.2, 0.3],
        "correlation": [[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]],
    }

    def covariance(entry):
        return np.outer(entry["volatility"], entry["volatility"]) * entry["correlation"]

    problem = bundled("merton", market=market, constraints={}, estimation={"years": 1})
    ours = np.array([covariance(draw.market) for draw in drawn(problem)])
    theirs = stats.invwishart(11, 11 * covariance(market), seed=2).rvs(10 * DRAWS)
    for row, column in zip(*np.triu_indices(3), strict=True):
        assert stats.ks_2samp(ours[:, row, column], theirs[:, row, column]).pvalue > 1e-3 / 6


def test_a_typed_sample_has_the_expected_variance_of_its_predictor():
    market = bundled("us_stocks").document()["market"]
    entry, years = market["predictors"][0], 71
    decay = entry["mean_reversion"] * years
    times = np.linspace(0, decay, 801)
    kernel = np.exp(-np.abs(np.subtract.outer(times, times))) - np.exp(-np.add.outer(times, times))
    kernel *= entry["volatility"] ** 2 / (2 * entry["mean_reversion"])
    found = regressors(market, {"years": years}).covariance[0, 0]
    assert found == pytest.approx(kernel.diagonal().mean() - kernel.mean(), rel=0.12)


def test_explosive_draws_are_discarded_and_counted():
    problem = bundled("us_stocks", estimation={"years": 20})
    draws, market = drawn(problem, 60), problem.document()["market"]
    assert all(draw.market["predictors"][0]["mean_reversion"] > 0 for draw in draws)
    error = standard_errors(market, problem.estimation)["mean_reversion"].item()
    chance = stats.norm.cdf(-market["predictors"][0]["mean_reversion"] / error)
    discarded = sum(draw.discarded for draw in draws)
    assert stats.binomtest(discarded, discarded + 60, chance).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_every_draw_is_a_valid_market_with_the_same_rate_and_start(seed):
    document = random_problem(seed, 2 + 3 * seed, seed % 3, spanned=seed == 4).document()
    problem = Problem.from_document(document | {"estimation": {"years": 1 + seed % 2}})
    for draw in drawn(problem, 3):
        other = Problem.from_document(document | {"market": draw.market}).market
        assert (other.rate, other.start) == (problem.market.rate, problem.market.start)
        assert not np.allclose(other.premium, problem.market.premium)
    kept = drawn(problem, 1, keep_covariance=True)[0].market
    assert all(kept[key] == document["market"][key] for key in ("volatility", "correlation"))


def test_the_record_is_kept_and_changes_no_hash(fitted):
    problem = fitted[0]
    assert problem.estimation["source"] == "a b"
    assert Problem.from_document(problem.document()).document() == problem.document()
    assert Problem.from_document(problem.document() | {"estimation": None}).sha256() == (
        problem.sha256()
    )


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"years": 0}, "above 0"),
        ({"years": 1952}, "not a date"),
        ({"years": 0.1}, "fewer than 4"),
        ({"year": 71}, "Did you mean 'years'"),
        ({"years": 9, "shrunk": "perhaps"}, "true or false"),
        ({"years": 9, "source": {"a": 1}}, "must be text"),
        ({"years": 9, "predictors": ["a"]}, "predictor_means is missing"),
        (
            {
                "years": 9,
                "predictors": ["a", "b"],
                "predictor_means": [0, 0],
                "predictor_covariance": [[1, 2], [2, 1]],
            },
            "positive definite",
        ),
    ],
)
def test_a_bad_record_is_refused_with_its_cause(record, message):
    with pytest.raises(InputError, match=message):
        bundled("one_asset", estimation=record)
