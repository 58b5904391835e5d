"""The exact identities, on random markets, polyhedra and network parameters."""

import math

import pytest
import torch
from markets import bundled, moving_volatility, random_dual, random_problem, scrambled
from quadrature import CPU, assert_budget_identity, hermite, one_step, random_policy

from lightning_modules.mismatch import Trace, mismatch
from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.kinds.frictionless.paper import DistortionDual, FeasiblePolicy, ProjectedPolicy
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.frictionless.tilt import Tilt
from samegrid.model.utility import Utility
from verify.bounds.curvature import curvature_matrix

SHAPES = [(1, 0, False), (3, 0, False), (1, 1, False), (2, 1, True), (1, 2, False), (2, 2, False)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_one_step_budget_identity_by_quadrature(seed, shape):
    problem = random_problem(seed, shape[0], shape[1], spanned=shape[2])
    for dual in (random_dual(problem, seed), scrambled(DistortionDual(problem, 8, 2), seed)):
        assert_budget_identity(dual, random_policy(problem, seed))


@pytest.mark.parametrize("problem", [bundled("two_asset", steps=4), moving_volatility])
def test_the_identity_needs_the_narrowing_defect(problem):
    dual = random_dual(problem, 0)
    dual.biases[-1][2] = -8.0  # S
    accounts, weights, narrowing = one_step(dual, random_policy(problem, 1))
    assert narrowing.followed.max() < -1e-3
    assert accounts.policies[0].entries["unassigned"][0] / len(weights) > 1e-8
    assert weights @ accounts.budget(accounts.policies[0]) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("law", [Law.COMPANION, Law.POLICY])
@pytest.mark.parametrize("seed", range(3))
def test_the_weighted_mixture_is_the_real_law(seed, law):
    problem = random_problem(seed, 2, 1)
    dual, policy = random_dual(problem, seed), random_policy(problem, seed)
    real, weights, _ = one_step(dual, policy)
    parts = [one_step(dual, policy, law, lot)[0] for lot in (0.1, 0.3, 0.6, 0.9)]
    assert max(part.log_weight.max() for part in parts) <= math.log(4)
    assert parts[1].log_weight.abs().max() > 0.01
    mixed = sum(weights @ part.residual(part.policies[0], 0.0) for part in parts) / 4
    assert mixed == pytest.approx(float(weights @ real.residual(real.policies[0], 0.0)), rel=1e-7)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_tilt_has_conditional_mean_one(count):
    generator = torch.Generator().manual_seed(count)
    nodes, weights = hermite(count, 30)

    def draw(*shape):
        return 0.4 * torch.randn(shape, dtype=torch.float64, generator=generator)

    for _ in range(5):
        same = [
            draw(1, *shape).expand(len(nodes), *shape)
            for shape in ([count], [count] * 2, [count] * 2, [count])
        ]
        density = Tilt(*same[:3], draw(count, count)).log_density(same[3], nodes).exp()
        assert density.std() > 0.01
        assert weights @ density == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("shape", [*SHAPES, (9, 3, False)])
def test_the_summand_is_never_negative_and_the_ledger_adds_up(shape):
    problem = random_problem(7, shape[0], shape[1], spanned=shape[2])
    dates = walk(
        FRICTIONLESS,
        random_dual(problem, 1),
        [Shocks(0, Bank.TEST, 0, 0, 500)],
        Law.POLICY,
        [random_policy(problem, 2)],
    )
    accounts = PathLedger.of(dates)
    account, ledger = accounts.policies[0], torch.stack(accounts.policies[0].entries["rows"])
    unassigned = torch.stack(account.entries["unassigned"])
    assert ledger.shape == (problem.steps, len(problem.constraints.names))
    assert min(accounts.residual(account, 0.1).min(), ledger.min(), unassigned.min()) >= 0
    assert ledger.sum() + unassigned.sum() == pytest.approx(
        float(account.compensator.sum()), rel=1e-12
    )


def test_the_fenchel_defect_is_the_definition_and_keeps_its_digits():
    gamma, p = 4.0, 0.75
    fenchel_defect = Utility.of(gamma).fenchel_defect
    wealth, price = torch.tensor([[0.7, 1.0, 2.0], [0.3, 1.4, 0.2]], dtype=torch.float64)
    definition = -(price**p) / p + price * wealth + wealth ** (1 - gamma) / (gamma - 1)
    defect = fenchel_defect(price.log() + gamma * wealth.log(), (1 - gamma) * wealth.log())
    torch.testing.assert_close(defect, definition)
    small, zero = torch.tensor([1e-8, 0.0], dtype=torch.float64)
    assert fenchel_defect(small, zero) == pytest.approx(1e-16 / (2 * gamma), rel=1e-6, abs=0)


@pytest.mark.parametrize("problem", [random_problem(3, 4, 2), moving_volatility])
def test_the_training_mismatch_is_the_verifiers(problem):
    dual = random_dual(problem, 0)
    dates = list(
        walk(
            FRICTIONLESS,
            dual,
            [Shocks(0, Bank.TRAINING, 1, 0, 64)],
            Law.COMPANION,
            narrow=False,
            exploration=0.7,
        )
    )
    accounts = PathLedger.of(dates)
    booked = (
        accounts.log_deflator + problem.risk_aversion * accounts.companion.payouts[0].log_amount
    )
    torch.testing.assert_close(mismatch(dual, Trace.of(dates))[0], booked, rtol=0, atol=1e-10)


@pytest.mark.parametrize("size", [0.1, 10.0, 1e4])
@pytest.mark.parametrize(
    "problem",
    [random_problem(5, 9, 2), *(bundled(name) for name in ("merton", "one_asset", "two_asset"))],
)
def test_any_parameters_give_a_feasible_policy_and_dual(problem, size):
    generator = torch.Generator().manual_seed(0)
    state = torch.randn(
        200, len(problem.market.predictors), dtype=torch.float64, generator=generator
    )
    time = torch.linspace(0, problem.horizon, 200, dtype=torch.float64)
    rows, limits = problem.rows_on(CPU)
    for kind in (HedgePolicy, FeasiblePolicy, ProjectedPolicy):
        weights = scrambled(kind(problem, 8, 2), 1, size)(time, 1 + time, state)
        assert (weights @ rows.T - limits).max() < 1e-10
    for dual in (random_dual(problem, 2, size), scrambled(DistortionDual(problem, 8, 2), 3, size)):
        dual_step = dual.step(time, state, problem.market.coefficients(time, state))
        assert dual_step.multipliers.min() >= 0
        assert dual_step.tilt.log_density(state, state).isfinite().all()


@pytest.mark.parametrize("seed", range(4))
def test_the_curvature_bound_holds_and_a_sharp_continuation_nearly_meets_it(seed):
    problem = random_problem(seed, 1, 1)
    h, gamma = problem.step_length, problem.risk_aversion
    market = problem.market.coefficients(torch.zeros(1, dtype=torch.float64), problem.start(1))
    axis = torch.linspace(-7, 7, 701, dtype=torch.float64)
    z, w = torch.meshgrid(axis, axis, indexing="ij")
    innovation = (market.traded * z + market.orthogonal * w) / market.predictor_covariance.sqrt()
    sigma, premium = market.loadings[0, 0], market.premium[0, 0]
    bound = (gamma - 1) * h * curvature_matrix(market, gamma)[0, 0]

    def hessian_over_value(log_continuation):
        def value(weight):
            growth = (
                h * (weight * premium - (weight * sigma) ** 2 / 2)
                + math.sqrt(h) * weight * sigma * z
            )
            return torch.exp(log_continuation + (1 - gamma) * growth - (z**2 + w**2) / 2).sum()

        weight = torch.tensor(0.3, dtype=torch.float64)
        return torch.autograd.functional.hessian(value, weight) / value(weight)

    assert hessian_over_value(torch.sin(3 * innovation)) > bound
    assert bound < hessian_over_value(-100 * innovation**2) < 1.1 * bound
