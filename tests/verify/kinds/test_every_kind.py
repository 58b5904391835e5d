"""The safety net that every kind of problem must pass: wrong variants, and a dual that lies."""

import math
from dataclasses import replace

import pytest
import torch
from kind_cases import CASES, SETTINGS

import verify
from lightning_modules.restorable import MODULES
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.protocols import Charges
from samegrid.engine.sampling import SamplingMixture
from samegrid.errors import Failure
from samegrid.kinds.registry import kind_of
from verify.bounds.far_paths import FarPaths
from verify.core.context import AuditContext
from verify.kinds.registry import audit_of


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]()


def step_class(case):
    return kind_of(case.run.problem).dual_step


def test_every_kind_has_a_case():
    assert {kind_of(build().run.problem).name for build in CASES.values()} == set(MODULES)


def assert_no_shock_is_used_twice(case):
    drawn, stream = [], Shocks.stream

    def recorded(shocks, dates, width):
        uniforms, normals = stream(shocks, dates, width)
        # Far paths enter no mean, so all states share theirs.
        drawn.extend(uniforms.tolist() if dates and not isinstance(shocks, FarPaths) else [])
        return uniforms, normals

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shocks, "stream", recorded)
        verify.certify(case.run, settings=SETTINGS)
    assert len(set(drawn)) == len(drawn) > SETTINGS.paths


@torch.no_grad()
def assert_weighted_paths_have_the_real_law(case):
    """Each path is its noise plus one of four means, and weighs what their densities say."""
    audit = audit_of(case.run.dual, SETTINGS, torch.device("cpu"))
    shocks, problem = audit.shocks(Bank.TEST, 256), audit.problem
    steps = list(audit.walk([shocks], [case.walked(case.displaced)]))
    uniforms, noises = shocks.stream(problem.steps, audit.kind.shock_count(problem))
    log_densities = 0
    for step, noise in zip(steps, noises, strict=True):
        drawn, shift = torch.cat(step.dual.shocks, 1), torch.cat(step.dual.shift, 1)
        gap = step.dual.exposure_gap(step.actions[1])
        gap = torch.nn.functional.pad(gap, (0, drawn.shape[1] - gap.shape[1]))
        means = torch.stack(
            [0 * shift, shift, shift + gap, shift + (1 - problem.risk_aversion) * gap]
        )
        assert torch.allclose(drawn, noise + means[(4 * uniforms).long(), range(256)])
        log_densities += torch.distributions.Normal(means, 1.0).log_prob(drawn).sum(2)
    expected = log_densities[0] - log_densities.logsumexp(0) + math.log(4)
    assert torch.allclose(PathLedger.of(steps).log_weight, expected, rtol=0, atol=1e-10)


CHECKS = {
    "real law": assert_weighted_paths_have_the_real_law,
    "leaky": lambda case: case.assert_certified_truly(case.leaky),
    "displaced": lambda case: case.assert_certified_truly(case.displaced),
    "disjoint": assert_no_shock_is_used_twice,
}


def uncharged(real):
    return lambda *given: Charges(0 * (found := real(*given)).total, found.entries)


def reused(real):
    return lambda audit, bank, *rest: real(
        audit, Bank.CALIBRATION if bank is Bank.TEST else bank, *rest
    )


def gaps_unweighed(real):
    return lambda mixture, shocks, shift, gaps: real(mixture, shocks, shift, [0 * g for g in gaps])


def shift_unweighed(real):
    return lambda mixture, shocks, shift, gaps: real(
        mixture, shocks, shift._replace(traded=0 * shift.traded), gaps
    )


# The check that must fail, what is spoiled (None is the kind's own step), and how.
VARIANTS = {
    "dropped compensator": ("leaky", None, "charges", uncharged),
    "deflator too small": ("displaced", None, "log_factor", lambda real: lambda s: real(s) - 0.01),
    "no likelihood ratio": (
        "real law",
        SamplingMixture,
        "reweigh",
        lambda real: lambda *given: 0 * real(*given),
    ),
    "likelihood ratio without the shift": ("real law", SamplingMixture, "reweigh", shift_unweighed),
    "likelihood ratio without the gaps": ("real law", SamplingMixture, "reweigh", gaps_unweighed),
    "test bank reused from calibration": ("disjoint", AuditContext, "shocks", reused),
}


@pytest.mark.parametrize("check", CHECKS)
def test_the_real_code_passes(case, check):
    CHECKS[check](case)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_wrong_variant_fails(case, monkeypatch, variant):
    check, owner, name, spoil = VARIANTS[variant]
    owner = owner or step_class(case)
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(AssertionError):
        CHECKS[check](case)


def with_multipliers(change):
    def spoil(step):
        step.prices = replace(step.prices, multipliers=step.prices.multipliers + change)

    return spoil


def short_by_a_millionth(step):
    step.companion = step.companion._replace(weights=torch.full_like(step.companion.weights, -1e-6))


def infinite_deflator(step):
    step.log_opening = torch.full_like(step.prices.cost, math.inf)


def failed_check(step):
    step.checks = lambda: {"fails its own check": torch.tensor(False)}


LIES = {
    "multiplier that is negative": with_multipliers(-1e-6),
    "not a number": with_multipliers(math.nan),
    "weights exceed": short_by_a_millionth,
    "deflator is not finite": infinite_deflator,
    "fails its own check": failed_check,
}


@pytest.mark.parametrize("message", LIES)
@pytest.mark.parametrize("on_test_bank_only", [False, True])
def test_the_verifier_takes_nothing_on_trust(case, monkeypatch, message, on_test_bank_only):
    honest = step_class(case).__init__

    def lying(step, network, state, *rest):
        honest(step, network, state, *rest)
        if len(state.time) != SETTINGS.calibration_paths or not on_test_bank_only:
            LIES[message](step)

    monkeypatch.setattr(step_class(case), "__init__", lying)
    with pytest.raises(Failure, match=message):
        verify.certify(case.run, settings=replace(SETTINGS, paths=512, states=0))
