"""The one-step portfolio: ``max π·(b + Cᵀv) - γ/2 πᵀΣπ`` over ``Γπ ≤ g``, for a hedge ``v``."""

import torch
from torch import Tensor

from samegrid.model.factor_market import FactorMarket
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.qp.pivoting import PivotSolver, Solution, differentiable_weights
from samegrid.qp.regions import RegionCache


class HedgeProgram:
    """Solves the program on a batch of states, on whichever device they are."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._solvers: dict[torch.device, PivotSolver] = {}
        self._caches: dict[torch.device, RegionCache] = {}

    def forget(self) -> None:
        """Empty the cache, whose history shows in the last bit of a solution."""
        self._caches.clear()

    def solver(self, device: torch.device) -> PivotSolver:
        if device not in self._solvers:
            self._solvers[device] = PivotSolver(self.problem.constraints, device)
        return self._solvers[device]

    def hessian(self, coefficients: Coefficients) -> Tensor:
        return self.problem.risk_aversion * coefficients.covariance

    def linear(self, coefficients: Coefficients, hedge: Tensor) -> Tensor:
        return coefficients.premium + apply(coefficients.cross_covariance.mT, hedge)

    def solve(
        self,
        predictors: Tensor,
        coefficients: Coefficients,
        hedge: Tensor,
        guess: Tensor | None = None,
    ) -> Solution:
        """The weights are differentiable in ``hedge``; the multipliers are not."""
        market, device = self.problem.market, predictors.device
        if not self.problem.constraints.names:
            return self._unconstrained(coefficients, hedge)
        with torch.no_grad():
            if form := market.factor_form():
                features = torch.cat([form.signals(predictors), hedge], dim=1)
                solution = self._cache(form, coefficients).solve(features, guess)
            else:
                linear = self.linear(coefficients, hedge)
                solution = self.solver(device).solve(self.hessian(coefficients), linear, guess)
        if not hedge.requires_grad:
            return solution
        weights = differentiable_weights(
            self.linear(coefficients, hedge),
            self.solver(device),
            self.hessian(coefficients),
            solution,
        )
        return solution._replace(weights=weights)

    def _unconstrained(self, coefficients: Coefficients, hedge: Tensor) -> Solution:
        inverse = torch.linalg.inv_ex(self.hessian(coefficients)).inverse
        none = hedge.new_zeros(len(hedge), 0)
        return Solution(apply(inverse, self.linear(coefficients, hedge)), none, none.bool())

    def _cache(self, market: FactorMarket, coefficients: Coefficients) -> RegionCache:
        device = coefficients.premium.device
        if device not in self._caches:
            slopes = torch.tensor(market.slopes, device=device)
            self._caches[device] = RegionCache(
                self.solver(device),
                self.hessian(coefficients),
                torch.tensor(market.premium, device=device),
                torch.cat([slopes, coefficients.cross_covariance]),
            )
        return self._caches[device]
