"""Mistakes in the dual without costs, put into the real code, fail a check that it passes."""

import pytest
from checks import assert_true
from kind_cases import CASES
from markets import random_dual, random_problem
from quadrature import assert_budget_identity, random_policy

import verify
from samegrid.kinds.frictionless import step
from samegrid.kinds.frictionless.tilt import Tilt
from samegrid.model.market import dot
from samegrid.reference import solve
from verify.kinds.frictionless import radius

SETTINGS = verify.Settings(paths=8192, states=3, baseline_paths=0)


def identity():
    problem = random_problem(0, 2, 1)
    assert_budget_identity(random_dual(problem, 0), random_policy(problem, 0))


def displaced():
    case = CASES["frictionless"]()
    certificate = verify.certify(case.run, case.displaced, settings=SETTINGS)
    assert_true(certificate, solve(case.run.problem), case.displaced)


def unnormalised(real):
    return lambda tilt, *shocks: real(tilt, *shocks) + 0.5 * dot(tilt.offset, tilt.offset)


VARIANTS = {
    "flipped multiplier sign": (
        identity,
        step,
        "price_of_risk",
        lambda real: lambda problem, now, distortion: real(problem, now, -distortion),
    ),
    "unnormalised tilt": (identity, Tilt, "log_density", unnormalised),
    "overstated curvature": (
        displaced,
        radius,
        "curvature_matrix",
        lambda real: lambda *given: 1.2 * real(*given),
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_wrong_variant_fails(monkeypatch, variant):
    check, owner, name, spoil = VARIANTS[variant]
    check()
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(AssertionError):
        check()
