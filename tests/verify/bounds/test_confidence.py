import math
from functools import reduce
from operator import add

import numpy as np
import pytest
import torch
from scipy import stats

import verify
from samegrid import InputError
from verify.bounds.confidence import lower_bound, reason_to_withhold, upper_bound
from verify.bounds.moments import Moments
from verify.outward import downward, interval, upward
from verify.settings import Settings, VarianceBounds


def misses(draw, mean, settings, trials=3000, paths=1024):
    samples = Moments.of_rows(torch.tensor(draw(np.random.default_rng(0), (trials, paths))))
    return sum(upper_bound(sample, 0.025, "residual", settings) < mean for sample in samples)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda random, shape: random.normal(size=shape) ** 4, 3.0),
        (lambda random, shape: random.lognormal(0, 1.3, shape), math.exp(1.3**2 / 2)),
    ],
)
def test_the_guarded_bound_covers_a_skewed_mean_where_the_normal_one_fails(draw, mean):
    most = stats.binom.ppf(0.999, 3000, 0.025)
    assert misses(draw, mean, Settings()) <= most < misses(draw, mean, Settings(bounds="normal"))


def test_merged_moments_keep_their_digits():
    sample = 1e8 + torch.tensor(np.random.default_rng(0).normal(size=1001))
    merged = reduce(add, map(Moments.of, sample.split(77)))
    assert merged.variance == pytest.approx(float(sample.var()), rel=1e-7)
    assert (merged.count, merged.smallest, merged.largest) == (1001, sample.min(), sample.max())


def test_cantelli_uses_the_supplied_variance_and_refuses_a_false_one():
    sample = Moments.of(torch.tensor([0.0, 2.0] * 50, dtype=torch.float64))
    settings = Settings(variance_bounds=VarianceBounds(residual=4.0, face=1e-3))
    assert upper_bound(sample, 0.05, "residual", settings) == pytest.approx(
        1 + math.sqrt(4 * 19 / 100)
    )
    with pytest.raises(InputError, match=r"variance_bounds\.face"):
        lower_bound(sample, 0.05, "face", settings)


def test_a_sample_that_cannot_support_a_bound_is_doubted():
    even = torch.tensor(np.random.default_rng(0).uniform(0.5, 1.5, 1000))
    spiked = torch.cat([even[1:], even.new_tensor([1e4])])
    good, bad = Moments.of(even), Moments.of(spiked)
    assert reason_to_withhold(good, good, good, 0) is None
    assert "carry its mean" in reason_to_withhold(bad, good, good, 0)
    assert "carry expected utility" in reason_to_withhold(good, bad, good, 0)
    assert "budget" in reason_to_withhold(good, good, Moments.of(0.9 * even), 0)
    assert "overflows" in reason_to_withhold(Moments.of(even / 0), good, good, 0)


def test_the_planner_gives_the_first_count_that_meets_the_theorem():
    paths = verify.paths_for_radius(
        0.1,
        inverse_curvature=8.0,
        residual=1e-4,
        weight=0.9,
        residual_variance=1e-6,
        weight_variance=0.2,
    )
    exchange = 0.1**2 / 16

    def margins(count):
        return 2 * math.sqrt(39 * 1e-6 / count) + 2 * exchange * math.sqrt(39 * 0.2 / count)

    assert margins(paths) < exchange * 0.9 - 1e-4 <= margins(paths - 1)
    assert (
        verify.paths_for_radius(
            0.01, inverse_curvature=8.0, residual=1e-4, weight=0.9, residual_variance=0
        )
        is None
    )
    assert verify.paths_for_face(0.03, variance=0.01, tests=10) == math.ceil(
        4 * 0.01 * 399 / 0.03**2
    )
    assert verify.paths_for_face(-0.1, variance=0.01) is None


def test_printed_bounds_are_rounded_outward():
    assert (upward(1.01), downward(1.99), upward(1.2e-7), upward(1.21e-7)) == (
        "1.1",
        "1.9",
        "1.2e-7",
        "1.3e-7",
    )
    assert interval(-0.001, 0.251, 2) == ("-0.01", "0.26")
    assert interval(-0.0, 0.25, 2) == ("0.00", "0.25")
