"""Each classic mistake, put into the real code, must fail a check that the real code passes."""

import numpy as np
import pytest
from checks import assert_true, fixed_mix
from markets import bundled, random_dual, random_problem
from quadrature import assert_budget_identity, random_policy

import verify
from lightning_modules import train
from samegrid.engine import walk as paths
from samegrid.engine.banks import Bank, Shocks
from samegrid.kinds.frictionless import accounts
from samegrid.kinds.frictionless.tilt import Tilt
from samegrid.model.market import dot
from samegrid.reference import solve
from samegrid.runs.frozen import load_run
from verify.bounds.far_paths import FarPaths
from verify.core.passes import Audit
from verify.kinds.frictionless import radius

SETTINGS = verify.Settings(paths=8192, states=3, baseline_paths=0)


@pytest.fixture(scope="module")
def checks(tiny_run, tmp_path_factory):
    merton = tmp_path_factory.mktemp("merton")
    train(bundled("merton", steps=4), merton)
    solution, problem = solve(load_run(merton).problem), random_problem(0, 2, 1)
    optimum = solution.weights(0, [[]])[0]

    def audit(policy):
        assert_true(verify.certify(merton, policy, settings=SETTINGS), solution, policy)

    def no_shock_is_used_twice():
        drawn, stream = [], Shocks.stream

        def recorded(shocks, dates, width):
            uniforms, normals = stream(shocks, dates, width)
            # Far paths enter no mean, so all states share theirs.
            drawn.extend(uniforms.tolist() if dates and not isinstance(shocks, FarPaths) else [])
            return uniforms, normals

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Shocks, "stream", recorded)
            verify.certify(tiny_run, settings=SETTINGS)
        assert len(set(drawn)) == len(drawn) > SETTINGS.paths

    return {
        "identity": lambda: assert_budget_identity(
            random_dual(problem, 0), random_policy(problem, 0)
        ),
        "leaky": lambda: audit(fixed_mix(*optimum + np.array([0, 0, 0, 0.01, 0]))),
        "displaced": lambda: audit(fixed_mix(*optimum + np.array([0.03, 0, 0, 0, 0]))),
        "disjoint": no_shock_is_used_twice,
    }


def unnormalised(real):
    return lambda tilt, *shocks: real(tilt, *shocks) + 0.5 * dot(tilt.offset, tilt.offset)


def reused(real):
    return lambda audit, bank, *rest: real(
        audit, Bank.CALIBRATION if bank is Bank.TEST else bank, *rest
    )


VARIANTS = {
    "dropped compensator": (
        "leaky",
        accounts,
        "budget_loss",
        lambda real: lambda defect, h: 0 * defect,
    ),
    "flipped multiplier sign": (
        "identity",
        paths,
        "price_of_risk",
        lambda real: lambda p, c, mu: real(p, c, -mu),
    ),
    "unnormalised tilt": ("identity", Tilt, "log_density", unnormalised),
    "missing likelihood ratio": (
        "displaced",
        accounts.Accounts,
        "_reweigh",
        lambda real: lambda *_: None,
    ),
    "overstated curvature": (
        "displaced",
        radius,
        "curvature_matrix",
        lambda real: lambda *a: 1.2 * real(*a),
    ),
    "test bank reused from calibration": ("disjoint", Audit, "shocks", reused),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_wrong_variant_fails(checks, monkeypatch, variant):
    check, owner, name, spoil = VARIANTS[variant]
    checks[check]()
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(AssertionError):
        checks[check]()
