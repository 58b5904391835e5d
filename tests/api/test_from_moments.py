import numpy as np
import pandas as pd
import pytest
import torch

from lightning_modules import train
from samegrid import InputError, Problem, load_policy

NAMES = ["stocks", "bonds", "gold"]
PREMIUM = pd.Series([0.05, 0.01, 0.02], NAMES)
COVARIANCE = pd.DataFrame(
    [[0.04, 0.002, 0.004], [0.002, 0.0025, -0.001], [0.004, -0.001, 0.0225]], NAMES, NAMES
)


def posed(premium=PREMIUM, covariance=COVARIANCE, **options):
    return Problem.from_moments(
        premium, covariance, rate=0.02, horizon=1, steps=4, risk_aversion=4, **options
    )


def test_shuffled_labels_give_mertons_weights():
    problem = posed(PREMIUM.iloc[[2, 0, 1]], COVARIANCE.iloc[[1, 2, 0], [0, 2, 1]])
    (weights,) = load_policy(train(problem))([0.0], [1.0], [[]]).numpy()
    found = pd.Series(weights, problem.market.assets)[NAMES]
    np.testing.assert_allclose(found, np.linalg.solve(4 * COVARIANCE, PREMIUM), rtol=1e-10)


@pytest.mark.parametrize(
    ("premium", "covariance", "assets"),
    [
        (PREMIUM.to_numpy(), COVARIANCE.to_numpy(), pd.Index(NAMES)),
        (PREMIUM.to_dict(), torch.tensor(COVARIANCE.to_numpy()), None),
        (PREMIUM.tolist(), COVARIANCE.iloc[:, ::-1], None),
        (PREMIUM.to_frame(), COVARIANCE.iloc[::-1, ::-1].reset_index(drop=True), None),
        (PREMIUM.iloc[::-1], COVARIANCE, NAMES),
    ],
)
def test_every_form_of_the_moments_gives_one_problem(premium, covariance, assets):
    assert posed(premium, covariance, assets=assets).sha256() == posed().sha256()


def test_limits_are_aligned_by_name_even_when_tickers_are_numbers():
    tickers = [7203, 700, 9984]
    caps = pd.Series([0.1, 0.3], [9984, 7203])
    problem = posed(
        PREMIUM.set_axis(tickers), COVARIANCE.to_numpy(), constraints={"max_weight": caps}
    )
    assert problem.constraints.document["max_weight"] == {"7203": 0.3, "9984": 0.1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"premium": PREMIUM.rename({"gold": "gould"})}, "unknown asset 'gold'.*'gould'"),
        ({"covariance": COVARIANCE.iloc[:2, :2]}, "no entry for the asset 'gold'"),
        ({"covariance": np.eye(2)}, "covariance must have 3 entries"),
        ({"premium": PREMIUM.set_axis(["a", "a", "b"])}, "'a' twice"),
        ({"premium": PREMIUM.where(PREMIUM > 0.01)}, "is nan"),
        ({"constraint": {}}, "Did you mean 'constraints'"),
    ],
)
def test_moments_that_do_not_match_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        posed(**changes)


def test_percentages_get_the_warning_that_a_file_gets():
    with pytest.warns(UserWarning, match="looks like a percentage"):
        posed(100 * PREMIUM)
