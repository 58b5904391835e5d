"""One step of the dynamic program.

Tilting the Gaussian shocks by ``X^(1-γ)`` integrates the returns out and leaves

    log Q(y, π) = (1-γ) h (r(y) + π·b(y) - γ/2 πᵀΣπ) + G(drift(y) + (1-γ) h Cπ),

with G the ``ExpectedContinuation``. It is convex in π, and ``q*(y)`` is the least feasible Q.
"""

from dataclasses import dataclass

import numpy as np

from samegrid.errors import Failure
from samegrid.model.constraints import Array, FeasibleSet
from samegrid.model.factor_market import FactorMarket
from samegrid.model.problem import Problem
from samegrid.reference.grid import ExpectedContinuation
from samegrid.reference.norms import NormedProgram
from samegrid.reference.quadratic import Indices

_HEDGE_TOLERANCE = 1e-12
_NEWTON_STEPS = 200


@dataclass(frozen=True)
class BellmanStep:
    """The best action at each of N states."""

    weights: Array  # π*, (N, assets)
    log_continuation: Array  # log q*, (N,)
    centres: Array  # the argument of G, (N, d)
    hedge: Array  # ∇G there, (N, d)
    parameters: Array  # (1, signals, hedge): where the quadratic program was solved
    pieces: Indices
    program: NormedProgram  # whose pieces they are


class Bellman:
    """A problem's one-step objective, in states whitened by the predictors' innovation."""

    def __init__(self, problem: Problem, market: FactorMarket, constraints: FeasibleSet) -> None:
        self.problem, self.market = problem, market
        self.covariance = market.loadings @ market.loadings.T
        self.exponent = (1 - problem.risk_aversion) * problem.step_length
        shocks = np.sqrt(problem.step_length) * np.hstack([market.traded, market.orthogonal])
        self._root = np.linalg.cholesky(shocks @ shocks.T)
        self._whitening = np.linalg.inv(self._root)
        self.shock_loadings = self._whitening @ shocks
        self._cross = self._whitening @ market.traded @ market.loadings.T
        self.start = self.states(np.array([market.start], dtype=float))
        basis = np.vstack([market.premium, market.slopes, self._cross]).T
        self.program = NormedProgram(constraints, self.covariance, problem.risk_aversion, basis)
        self._by_limits = {constraints: self}

    def at(self, step: int) -> "Bellman":
        """The objective within the limits of that step."""
        limits = self.problem.constraints_at(step)
        if limits not in self._by_limits:
            self._by_limits[limits] = Bellman(self.problem, self.market, limits)
        return self._by_limits[limits]

    def states(self, predictors: Array) -> Array:
        return (predictors - self.market.mean) @ self._whitening.T

    def predictors(self, states: Array) -> Array:
        return self.market.mean + states @ self._root.T

    def drifted(self, states: Array) -> Array:
        """The real-world mean of the next state."""
        kept = 1 - self.problem.step_length * self.market.mean_reversion
        return (states @ self._root.T * kept) @ self._whitening.T

    def shift(self, weights: Array) -> Array:
        """How far weighing by ``X^(1-γ)`` moves that mean."""
        return self.exponent * weights @ self._cross.T

    def rate(self, states: Array) -> Array:
        return self.market.rate + states @ self._root.T @ self.market.rate_slopes

    def premium(self, states: Array) -> Array:
        return self.market.premium + self._signals(states) @ self.market.slopes

    def log_growth(self, states: Array, weights: Array) -> Array:
        """``log E (X'/X)^(1-γ)``."""
        risk = self.problem.risk_aversion / 2 * weights @ self.covariance
        excess = (weights * (self.premium(states) - risk)).sum(1)
        return self.exponent * (self.rate(states) + excess)

    def shortfall(
        self, continuation: ExpectedContinuation, states: Array, best: BellmanStep, weights: Array
    ) -> Array:
        """The utility that π loses in this step, ``(Q(π)/q* - 1) / (γ-1)`` or its limit at γ = 1.

        It is formed from ``π - π*``, so that a tiny value keeps its digits.
        """
        error, gamma = weights - best.weights, self.problem.risk_aversion
        risk = gamma / 2 * (weights + best.weights) @ self.covariance
        growth = (error * (self.premium(states) - risk)).sum(axis=1)
        if gamma == 1:
            return -self.problem.step_length * growth
        regret = self.exponent * growth + continuation.change(best.centres, self.shift(error))
        return np.expm1(regret) / (gamma - 1)

    def optimise(
        self, continuation: ExpectedContinuation, states: Array, guess: BellmanStep | None = None
    ) -> BellmanStep:
        """π* solves the Merton program with premium ``b + Cᵀv`` at the hedge ``v = ∇G``.

        Newton's method finds that fixed point in v, which has one entry for each predictor.
        """
        count, dimension = states.shape
        if guess is not None and guess.program is not self.program:
            guess = None
        drifted = self.drifted(states)
        first_hedge = continuation.gradient(drifted if guess is None else guess.centres)
        parameters = np.hstack([np.ones((count, 1)), self._signals(states), first_hedge])
        hedge = parameters[:, 1 + dimension :]
        pieces = np.zeros(count, dtype=np.intp) if guess is None else guess.pieces.copy()
        weights = np.empty((count, len(self.covariance)))
        moves, least_miss = np.zeros_like(states), np.full(count, np.inf)
        pending = np.arange(count)
        for _ in range(_NEWTON_STEPS):
            weights[pending], maps, pieces[pending] = self.program.solve(
                parameters[pending], pieces[pending]
            )
            centres = drifted[pending] + self.shift(weights[pending])
            residual = continuation.gradient(centres) - hedge[pending]
            miss = np.linalg.norm(residual, axis=1)
            unsettled = ~(miss <= _HEDGE_TOLERANCE * (1 + np.abs(hedge[pending]).sum(axis=1)))
            if not unsettled.any():
                centres = drifted + self.shift(weights)
                log_continuation = self.log_growth(states, weights) + continuation.value(centres)
                return BellmanStep(
                    weights, log_continuation, centres, hedge, parameters, pieces, self.program
                )

            # A full step can jump back and forth across a change of piece; take half of it back.
            closer = unsettled & (miss < least_miss[pending])
            overshot, advancing = pending[unsettled & ~closer], pending[closer]
            moves[overshot] /= 2
            hedge[overshot] -= moves[overshot]
            least_miss[overshot] *= 1.1  # and do not stall on the border between two pieces

            response = self.exponent * self._cross @ maps[closer][:, :, 1 + dimension :]
            jacobian = np.eye(dimension) - continuation.hessian(centres[closer]) @ response
            moves[advancing] = np.linalg.solve(jacobian, residual[closer][..., None])[..., 0]
            hedge[advancing] += moves[advancing]
            least_miss[advancing] = miss[closer]
            pending = pending[unsettled]
        raise Failure(
            f"the reference's one-step optimum did not converge at {len(pending)} of {count} "
            "states. Use more steps, or limit the weights."
        )

    def _signals(self, states: Array) -> Array:
        deviation, saturation = states @ self._root.T, self.market.saturation
        saturates = saturation > 0
        deviation[:, saturates] = np.tanh(deviation[:, saturates] / saturation[saturates])
        return deviation
