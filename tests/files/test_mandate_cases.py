"""A covariance, a rounded matrix and typed weights, each against its right value."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls

from samegrid import InputError, load_problem
from samegrid.model.correlation import REPAIRED_EIGENVALUE, nearest_correlation
from samegrid.model.problem_file import check_problem, read_problem_file
from verify.policies.files import load_policy_file

CASES = Path(__file__).with_name("mandates")


def content(name, **market):
    document = read_problem_file(CASES / name)[0]
    return document | {"market": document["market"] | market}


def optimum(market):
    """The long-only optimum at risk aversion 3, whose budget does not bind here."""
    root = market.loadings
    return nnls(root.T, np.linalg.solve(root, market.premium) / 3)[0]


def test_a_covariance_is_volatilities_and_correlations():
    market = load_problem(CASES / "covariance_input.yaml").market
    np.testing.assert_allclose(
        market.loadings, load_problem(CASES / "four_assets.yaml").market.loadings
    )
    np.testing.assert_allclose(optimum(market), [0.7435, 0.1492, 0, 0], atol=5e-5)


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ({"volatility": 4 * [0.2]}, "both covariance and volatility"),
        ({"covariance": None}, r"volatility is missing. Add it, or market\.covariance"),
        ({"covariance": np.eye(3).tolist()}, "covariance must have 4 rows"),
        ({"covariance": np.diag([1, 0, 1, 1]).tolist()}, "covariance of B with itself"),
        ({"covariance": np.tri(4).tolist()}, "symmetric; the entry for A and B is 0"),
        ({"covariance": (0.5 - 0.3 * np.eye(4)).tolist()}, "product of two volatilities"),
        ({"covariance": np.ones((4, 4)).tolist()}, "covariance is not positive definite"),
        ({"repair_correlation": "please"}, "true or false"),
    ],
)
def test_a_bad_covariance_is_named(market, message):
    with pytest.raises(InputError, match=message):
        check_problem(content("covariance_input.yaml", **market))


def test_a_rounded_matrix_is_repaired_when_asked_and_the_change_reported():
    with pytest.raises(InputError, match="add repair_correlation: true"):
        check_problem(content("rounded_correlation.yaml", repair_correlation="false"))
    asked = content("rounded_correlation.yaml", repair_correlation="true")
    given, checked = np.array(asked["market"]["correlation"], dtype=float), check_problem(asked)
    repaired = np.array(checked.document["market"]["correlation"])
    change = np.abs(repaired - given).max()
    assert 0 < change < 0.005  # Within the rounding of two decimals.
    assert f"The largest change is {change:.2g}, for " in checked.warnings[0]
    again = check_problem(checked.document)
    assert again.document == checked.document and f"{change:.2g}" in again.warnings[0]

    def matrix(vectors):
        unit = vectors.reshape(6, 6) / np.linalg.norm(vectors.reshape(6, 6), axis=1, keepdims=True)
        return (1 - REPAIRED_EIGENVALUE) * unit @ unit.T + REPAIRED_EIGENVALUE * np.eye(6)

    start = np.linalg.cholesky(given + 0.02 * np.eye(6)).ravel()
    search = minimize(lambda vectors: 1e4 * ((matrix(vectors) - given) ** 2).sum(), start)
    np.testing.assert_allclose(repaired, matrix(search.x), atol=2e-5)


def test_highams_published_example():
    repaired = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(repaired[0], [1, 0.7607, 0.1573], atol=2e-4)


def test_a_valid_matrix_is_left_alone_and_predictors_are_repaired_with_the_assets():
    asked = check_problem(content("four_assets.yaml", repair_correlation=True))
    assert asked == check_problem(content("four_assets.yaml"))
    predictor = {"name": "y", "mean_reversion": 1, "volatility": 1, "slope": 4 * [0]}
    predictor["correlation"] = [0.9, -0.9, 0, 0]
    checked = check_problem(
        content("four_assets.yaml", predictors=[predictor], repair_correlation=True)
    )
    assert "more than rounding explains" in checked.warnings[0]
    assert check_problem(checked.document).document == checked.document


@pytest.mark.parametrize(
    ("file", "loss_bp", "notes"),
    [("rounded_weights.csv", 188, 1), ("weights_down_a_column.csv", 170.8, 0)],
)
def test_typed_mixes_lose_what_they_should(file, loss_bp, notes):
    problem = load_problem(CASES / "four_assets.yaml")
    market, policy = problem.market, load_policy_file(str(CASES / file), problem)
    now = torch.zeros(1, dtype=torch.float64)
    weights = policy(now, now + 1, problem.start(1))[0].numpy()

    def growth(mix):
        return mix @ market.premium - 1.5 * np.sum((mix @ market.loadings) ** 2)

    assert weights.sum() == pytest.approx(1, abs=1e-12) and len(policy.notes) == notes
    assert 1e4 * (growth(optimum(market)) - growth(weights)) == pytest.approx(loss_bp, rel=3e-3)


def test_a_limit_left_empty_is_reported_on_loading(tmp_path):
    text = (CASES / "four_assets.yaml").read_text().replace("max_total: 1", "max_total:")
    (tmp_path / "problem.yaml").write_text(text)
    with pytest.warns(UserWarning, match="max_total has no value, so it limits nothing"):
        load_problem(tmp_path / "problem.yaml")
