"""One step of the deflator H and the shadow spread s, exactly feasible for any proposal.

    H'/H = a exp(-hr) N(ξ; mean, B²) / N(ξ; 0, I),        a = 1 - g·μ

The traded part of the mean is solved for, in float64, so that ``E[H' R_i (1 + s'_i)] / H`` is
``a + s_i + (Γᵀμ)_i`` for every asset. Proof: docs/costs.md, "The dual".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from samegrid.kinds.costs.proposal import Proposal
from samegrid.kinds.costs.ramps import Ramps
from samegrid.model.holdings import closing_rates, cost_rates
from samegrid.model.market import apply, dot
from samegrid.model.rows import Prices, rows_at
from samegrid.model.state import State
from samegrid.qp.pivoting import QpSolution

# The rest of the curvature stays in the residual, as a cushion with light tails.
_FOLLOWED_SHARE = 0.8
_LARGEST_CHANGE = 0.3
_LARGEST_FALL = 0.4  # with the deepest discount on a sale, it must stay below 1
_LARGEST_PRICE = 2.0


@dataclass(frozen=True)
class CovarianceFactor:
    """``B = I + Fᵀ E F``: symmetric, and near enough to I to be positive definite."""

    directions: Tensor  # F, of length 1 or less, (N, r, n + d)
    form: Tensor  # E, (N, r, r)

    @classmethod
    def following(cls, directions: Tensor, curvature: Tensor) -> "CovarianceFactor":
        form = 0.25 * _FOLLOWED_SHARE * (curvature + curvature.mT)
        size = directions.shape[1] * form.flatten(1).norm(dim=1) / _LARGEST_CHANGE
        return cls(directions, form / size.clamp(min=1)[:, None, None])

    @cached_property
    def gram(self) -> Tensor:
        return self.directions @ self.directions.mT

    def added_to(self, vectors: Tensor) -> Tensor:
        """``(B - I) vectors``."""
        return apply(self.directions.mT, apply(self.form, apply(self.directions, vectors)))

    def undo(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """``B⁻¹ vectors`` and ``log det B``, by Woodbury's identity."""
        system = self.form @ self.gram
        system.diagonal(dim1=1, dim2=2).add_(1)
        factors, pivots, _ = torch.linalg.lu_factor_ex(system)
        side = apply(self.form, apply(self.directions, vectors))[:, :, None]
        inside = torch.linalg.lu_solve(factors, pivots, side)
        log_determinant = factors.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        return vectors - (inside * self.directions).sum(1), log_determinant


@dataclass(frozen=True)
class DeflatorStep:
    state: State
    spread: Tensor  # s, (N, n)
    prices: Prices  # μ, for one step
    ramps: Ramps
    covariance_factor: CovarianceFactor
    untraded_mean: Tensor  # of w, (N, d)

    @classmethod
    def of(cls, state: State, proposal: Proposal, spread: Tensor, narrow: bool) -> "DeflatorStep":
        """``narrow`` lets the deflator's law change its covariance too."""
        problem, now, count = state.problem, state.coefficients, state.predictors.shape[1]
        shift, _ = proposal.spread_correction.answer(spread.float())
        ramps = _exact(state, proposal.ramps, shift)
        directions = ramps.directions.shared[:, : count + 1]
        curvature = proposal.value_move.deflator_curvature(directions.float()).double() * narrow
        idle = now.premium.new_zeros(len(spread), len(problem.constraints.names))
        weights = proposal.decision.weights.double()
        rows = rows_at(state)
        step = cls(
            state,
            spread,
            rows.prices(idle, QpSolution(weights, idle, idle > 0), now.loadings),
            ramps,
            CovarianceFactor.following(directions, curvature),
            proposal.shock_mean[:, spread.shape[1] :].double(),
        )
        log_return = proposal.excess_return.double() + step.variance_gain
        gain = log_return.exp() * (1 + step.next_spread) - 1 - spread
        # Multipliers that explain this gain also deflate wealth, and with it the spread, by g·μ.
        cost = dot(weights, gain) / (1 + dot(weights, spread))
        return step.priced(_prices(state, proposal, weights, spread, gain - spread * cost[:, None]))

    def priced(self, prices: Prices) -> "DeflatorStep":
        step = replace(self, prices=prices)
        # These do not depend on the prices.
        step.__dict__.update(next_spread=self.next_spread, _factor_terms=self._factor_terms)
        return step

    @cached_property
    def next_spread(self) -> Tensor:
        """t: the mean of ``s'_i`` under the law weighted by ``H' R_i``, (N, n)."""
        return self.ramps.middle + self.ramps.half * self.ramps.mean()[0]

    @cached_property
    def _factor_terms(self) -> tuple[Tensor, Tensor]:
        """``F A_i`` and ``E F A_i`` for each asset, (N, r, n)."""
        count = self.covariance_factor.form.shape[1]
        along = self.ramps.directions.with_assets[1 : 1 + count].transpose(0, 1)
        return along, self.covariance_factor.form @ along

    @property
    def variance_gain(self) -> Tensor:
        """``½ h (|B A_i|² - |A_i|²)``, by which B raises each log mean return."""
        along, extra = self._factor_terms
        growth = ((2 * along + self.covariance_factor.gram @ extra) * extra).sum(1)
        return 0.5 * self.state.problem.step_length * growth

    @cached_property
    def price_of_risk(self) -> Tensor:
        """θ, from the very multipliers and the very t that the deflator is charged for."""
        problem, now = self.state.problem, self.state.coefficients
        discount = 1 - self.prices.cost[:, None]
        log_return = torch.log1p((self.spread + self.prices.distortion) / discount)
        log_return = log_return - torch.log1p(self.next_spread) - self.variance_gain
        return problem.market.solve_loadings(now, now.premium - log_return / problem.step_length)

    @property
    def shock_mean(self) -> Tensor:
        """That of ξ under the deflator's law."""
        root = math.sqrt(self.state.problem.step_length)
        return torch.cat([-root * self.price_of_risk, self.untraded_mean], dim=1)

    def after(self, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """``log H' - log H`` and s', given ξ = (z, w)."""
        h, ramps = self.state.problem.step_length, self.ramps
        standard, log_determinant = self.covariance_factor.undo(shocks - self.shock_mean)
        log_density = 0.5 * dot(shocks - standard, shocks + standard) - log_determinant
        log_discount = torch.log1p(-self.prices.cost) - h * self.state.coefficients.rate
        return log_discount + log_density, ramps.spread(self.arguments(standard))

    def arguments(self, standard: Tensor) -> Tensor:
        """Weighing by ``R_i`` moves the standardised shock by ``√h B A_i``, which is taken off."""
        root, ramps = math.sqrt(self.state.problem.step_length), self.ramps
        centred = ramps.directions.along(standard) - root * ramps.directions.with_assets
        extra = self._factor_terms[1].transpose(0, 1)[:, None]
        return ramps.arguments(centred) - root * (ramps.products[1 : 1 + len(extra)] * extra).sum(0)

    def tilted(self, tilt: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply H' by the density ρ that moves the standardised shock's mean to ``tilt``.

        Returns log ρ at ``shocks``, and what ρH'/H then pays for cash and for each asset valued at
        its next spread, (N, 1 + n).
        """
        ramps, discount = self.ramps, 1 - self.prices.cost[:, None]
        standard, _ = self.covariance_factor.undo(shocks - self.shock_mean)
        along = ramps.directions.along(tilt.expand(len(self.spread), -1))
        spread = ramps.middle + ramps.half * ramps.mean(ramps.arguments(along) - ramps.offsets)[0]
        scaled = tilt + self.covariance_factor.added_to(tilt.expand(len(self.spread), -1))
        growth = apply(self.state.coefficients.loadings, scaled[:, : spread.shape[1]])
        growth = (math.sqrt(self.state.problem.step_length) * growth).exp()
        assets = (discount + self.spread + self.prices.distortion) / (1 + self.next_spread)
        prices = torch.cat([discount, assets * growth * (1 + spread)], dim=1)
        return (standard - 0.5 * tilt) @ tilt, prices


def first_spread(state: State, proposal: Proposal) -> Tensor:
    """Any value inside the band would be valid."""
    costs = cost_rates(state.problem, state.predictors.device)
    return costs.within(proposal.review(proposal.next_spread)[1].double())


def _exact(state: State, ramps: Ramps, shift: Tensor) -> Ramps:
    """The ramps in float64, between levels that lie in the band whatever the network says."""
    problem, device = state.problem, shift.device
    shares, costs = ramps.shares.double().clamp(min=0), cost_rates(problem, device)
    top, bottom = (costs.within((ramps.middle + side * ramps.half).double()) for side in (1, -1))
    if state.is_last:
        top = bottom = -closing_rates(problem, device)
    return Ramps(
        ramps.directions.double(state.coefficients.loadings),
        ramps.slopes.double(),
        (ramps.offsets + shift).double(),
        shares / shares.sum(0),
        (top + bottom) / 2,
        (top - bottom) / 2,
    )


def _prices(
    state: State, proposal: Proposal, weights: Tensor, spread: Tensor, gain: Tensor
) -> Prices:
    """The multipliers that leave the least in the residual: those of the program without costs
    whose slope at the companion's weights is ``gain``."""
    problem, now, h = state.problem, state.coefficients, state.problem.step_length
    rows, hessian = (
        rows_at(state),
        problem.risk_aversion * now.covariance,
    )
    linear = apply(hessian, weights) + gain / h
    solution = proposal.companion.program.at(state.step).solver(gain.device).solve(hessian, linear)
    over_discount = rows.prices(h * solution.multipliers.clamp(min=0), solution, now.loadings)
    # Shrunk if need be, so that a and the argument of the logarithm in θ stay positive.
    cost, distortion = over_discount.cost, over_discount.distortion
    fall = -(distortion + spread * cost[:, None]).amin(1).minimum(cost)
    size = distortion.abs().amax(1) + cost.abs()
    shrink = (fall / _LARGEST_FALL).maximum(size / _LARGEST_PRICE).clamp(min=1)
    multipliers = over_discount.multipliers / (shrink + cost)[:, None]
    return replace(over_discount, multipliers=multipliers)
