"""A policy's true loss and its distance to the optimum, by the performance-difference identity

    V* - J(π) = E Σ_k X_k^(1-γ) (Q_k(Y_k, π_k) - q*_k(Y_k)) / (γ-1).

No term is negative for a feasible policy, so a tiny loss is not lost in a difference of values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from samegrid.errors import Failure, InputError
from samegrid.model.constraints import Array
from samegrid.reference.bellman import Bellman, BellmanStep
from samegrid.reference.grid import KERNEL_REACH, ExpectedContinuation, OutsideGrid, PredictorGrid

Policy = Callable[[Tensor, Tensor, Tensor], Tensor]
ExtraWeight = Callable[[int, Array], Array]

_NEGLIGIBLE_LOG_SHARE = -42.0
_TOLERATED_EDGE_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class PolicyError:
    """How far a policy is from the optimum, at wealth 1.

    States are weighed by ``h X^(1-γ) q*``. ``total_weight`` is the mean of that weight summed over
    the dates, and ``second_moment`` is the mean of ``(π-π*)(π-π*)ᵀ`` once it is normalised.
    """

    loss: float  # V* - J, in utility
    standard_error: float  # of the loss; 0 without simulation
    loss_bp_per_year: float
    certainty_equivalent: float
    total_weight: float
    second_moment: Array  # (assets, assets)
    covariance_distance: float  # the root of the mean of (π-π*)ᵀΣ(π-π*)

    @property
    def asset_distances(self) -> Array:
        """The root-mean-square error in each asset's weight."""
        return np.sqrt(self.second_moment.diagonal())


class Tally:
    """The sums behind a `PolicyError`, added to one date at a time."""

    def __init__(
        self,
        bellman: Bellman,
        continuations: list[ExpectedContinuation],
        policy: Policy,
        extra_weight: ExtraWeight | None,
        optimum: float,
    ) -> None:
        """``optimum`` is the log of the optimal certainty equivalent."""
        self.bellman, self.continuations, self._optimum = bellman, continuations, optimum
        self._policy, self._extra_weight = policy, extra_weight
        self._total_weight = 0.0
        self._squares = np.zeros_like(bellman.covariance)

    def add(
        self, step: int, states: Array, wealth: Array, log_mass: Array, best: BellmanStep
    ) -> tuple[Array, Array]:
        """The policy's weights, and each state's part of the loss.

        A state's mass is its probability times ``X^(1-γ)``.
        """
        bellman, problem = self.bellman, self.bellman.problem
        predictors = bellman.predictors(states)
        weights = self._weights(step, wealth, predictors)
        weight = np.exp(log_mass + best.log_continuation)
        losses = weight * bellman.shortfall(self.continuations[step], states, best, weights)
        if not np.isfinite(losses).all():
            raise Failure(f"the policy's loss overflows at step {step}; it may be infinite.")
        if self._extra_weight is not None:
            weight += np.exp(log_mass) * self._extra_weight(step, predictors)
        error = weights - best.weights
        self._total_weight += problem.step_length * weight.sum()
        self._squares += problem.step_length * (error.T * weight) @ error
        return weights, losses

    def result(self, loss: float, standard_error: float) -> PolicyError:
        bellman, problem = self.bellman, self.bellman.problem
        excess = problem.risk_aversion - 1
        relative = loss * math.exp(excess * self._optimum)
        log_loss = math.log1p(excess * relative) / excess if excess else relative
        second_moment = self._squares / self._total_weight
        return PolicyError(
            loss=float(loss),
            standard_error=float(standard_error),
            loss_bp_per_year=1e4 * log_loss / problem.horizon,
            certainty_equivalent=math.exp(self._optimum - log_loss),
            total_weight=float(self._total_weight),
            second_moment=second_moment,
            covariance_distance=math.sqrt((second_moment * bellman.covariance).sum()),
        )

    def _weights(self, step: int, wealth: Array, predictors: Array) -> Array:
        problem = self.bellman.problem
        inputs = (np.full(len(wealth), problem.time(step)), wealth, predictors)
        with torch.no_grad():
            output = self._policy(*map(torch.tensor, inputs))
        weights = torch.as_tensor(output).detach().cpu().double().numpy()
        expected = (len(wealth), len(problem.market.assets))
        if weights.shape != expected:
            raise InputError(
                f"the policy must return weights shaped (states, assets), here {expected}; "
                f"got {weights.shape}."
            )
        if not np.isfinite(weights).all():
            raise InputError(f"the policy returned weights that are not finite at step {step}.")
        return weights


def by_quadrature(tally: Tally, nodes: int) -> PolicyError:
    """Carry the mass of ``X^(1-γ)`` forward, on a fresh grid around it at each date."""
    bellman, problem = tally.bellman, tally.bellman.problem
    states, log_mass, loss = bellman.start, np.zeros(1), 0.0
    for step, continuation in enumerate(tally.continuations):
        best = bellman.at(step).optimise(continuation, states)
        wealth = np.full(len(states), float(problem.initial_wealth))
        weights, losses = tally.add(step, states, wealth, log_mass, best)
        loss += losses.sum()
        if step + 1 == problem.steps:
            break
        log_mass = log_mass + bellman.log_growth(states, weights)
        if states.size:
            centres = bellman.drifted(states) + bellman.shift(weights)
            states, log_mass = _spread(continuation, centres, log_mass, nodes)
    return tally.result(loss, 0.0)


def _spread(
    continuation: ExpectedContinuation, centres: Array, log_mass: Array, nodes: int
) -> tuple[Array, Array]:
    """New states and their masses, after a unit Gaussian step from each centre."""
    log_share = log_mass + continuation.value(centres)
    log_share -= log_share.max()
    kept = log_share > _NEGLIGIBLE_LOG_SHARE
    centres, log_mass, log_share = centres[kept], log_mass[kept], log_share[kept]

    solved, landing = continuation.grid, centres + continuation.gradient(centres)
    near_edge = ((landing < solved.low + 1) | (landing > solved.high - 1)).any(axis=1)
    if np.exp(log_share[near_edge]).sum() > _TOLERATED_EDGE_SHARE * np.exp(log_share).sum():
        raise OutsideGrid("the policy draws the weight off the grid.")
    # A centre of small share needs less room before its tail is negligible.
    room = KERNEL_REACH * np.sqrt(1 - log_share / _NEGLIGIBLE_LOG_SHARE)[:, None]
    low = np.maximum((landing - room).min(axis=0), solved.low)
    high = np.minimum((landing + room).max(axis=0), solved.high)
    grid = PredictorGrid.spanning(low, high, nodes)

    first, *others = (
        np.exp(-0.5 * np.minimum((axis - centre[:, None]) ** 2, 600.0))
        for axis, centre in zip(grid.axes, centres.T, strict=True)
    )
    scaled = np.exp(log_mass - log_mass.max())
    density = ((first.T * scaled) @ others[0] if others else scaled @ first).ravel()
    log_cell = np.log(grid.spacing / math.sqrt(2 * math.pi)).sum()
    return grid.states, np.log(density) + log_cell + log_mass.max()


def by_simulation(tally: Tally, paths: int, seed: int) -> PolicyError:
    """Sample the sum, with shocks shifted towards the paths that utility weighs most."""
    bellman, problem = tally.bellman, tally.bellman.problem
    market, length, power = bellman.market, problem.step_length, 1 - problem.risk_aversion
    generator, assets = np.random.default_rng(seed), len(market.assets)
    states, best = bellman.start.repeat(paths, axis=0), None
    log_wealth, log_ratio, loss = np.zeros((3, paths))
    for step, continuation in enumerate(tally.continuations):
        if not continuation.grid.contains(states):
            raise OutsideGrid("the policy draws a path off the grid.")
        best = bellman.at(step).optimise(continuation, states, best)
        wealth = problem.initial_wealth * np.exp(log_wealth)
        log_mass = power * log_wealth + log_ratio - math.log(paths)
        weights, losses = tally.add(step, states, wealth, log_mass, best)
        loss += paths * losses

        exposure = math.sqrt(length) * weights @ market.loadings
        shift = best.hedge @ bellman.shock_loadings
        shift[:, :assets] += power * exposure
        shocks = shift + generator.standard_normal(shift.shape)
        log_ratio -= (shift * (shocks - shift / 2)).sum(axis=1)
        log_wealth += length * (
            bellman.rate(states) + (weights * bellman.premium(states)).sum(axis=1)
        )
        log_wealth += (exposure * (shocks[:, :assets] - exposure / 2)).sum(axis=1)
        states = bellman.drifted(states) + shocks @ bellman.shock_loadings.T
    return tally.result(loss.mean(), loss.std(ddof=1) / math.sqrt(paths))
