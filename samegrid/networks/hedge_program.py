"""The one-step portfolio: ``max π·(b + Cᵀv) - γ/2 πᵀΣπ`` within the limits, for a hedge v."""

from typing import Any

import torch
from torch import Tensor

from samegrid.model.constraints import FeasibleSet
from samegrid.model.factor_market import FactorMarket
from samegrid.model.market import Coefficients, apply
from samegrid.model.problem import Problem
from samegrid.model.rows import in_order, states_by_period
from samegrid.qp.mandates import MandateCache, MandateSolver, solver_for
from samegrid.qp.pivoting import PivotSolver, QpSolution, differentiable_weights
from samegrid.qp.regions import RegionCache


class HedgeProgram:
    """Solves the program within one set of limits, by default today's, on a batch of states."""

    def __init__(self, problem: Problem, limits: FeasibleSet | None = None) -> None:
        self.problem, self.limits = problem, limits or problem.constraints_at(0)
        self._later: dict[FeasibleSet, HedgeProgram] = {}
        self._solvers: dict[torch.device, PivotSolver | MandateSolver] = {}
        self._caches: dict[torch.device, RegionCache | MandateCache] = {}

    def forget(self) -> None:
        """Empty the cache, whose history shows in the last bit of a solution."""
        self._caches.clear()
        self._later.clear()

    def at(self, step: int) -> "HedgeProgram":
        """The program within the limits of that step."""
        limits = self.problem.constraints_at(step)
        if limits is self.limits:
            return self
        return self._later.setdefault(limits, HedgeProgram(self.problem, limits))

    def solve_by_date(
        self,
        time: Tensor,
        predictors: Tensor,
        coefficients: Coefficients,
        hedge: Tensor,
        guess: Tensor | None = None,
    ) -> QpSolution:
        """As ``solve``, with each state within the limits of its own date."""
        periods = states_by_period(self.problem, time)
        if len(periods) == 1:
            return self.at(periods[0].step).solve(predictors, coefficients, hedge, guess)
        parts = []
        for step, own in periods:
            now = self.problem.market.coefficients(time[own], predictors[own])
            parts.append(self.at(step).solve(predictors[own], now, hedge[own]))
        columns: Any = (
            None if column[0] is None else in_order(periods, column)
            for column in zip(*parts, strict=True)
        )
        return QpSolution(*columns)

    def solver(self, device: torch.device) -> PivotSolver | MandateSolver:
        if device not in self._solvers:
            self._solvers[device] = solver_for(self.limits, self.problem.risk_aversion, device)
        return self._solvers[device]

    def linear_solver(self, device: torch.device) -> PivotSolver:
        """For linear limits alone: it takes any Hessian, and has a backward pass."""
        solver = self.solver(device)
        if isinstance(solver, PivotSolver):
            return solver
        self.limits.require_linear("a projection layer")
        return PivotSolver(self.limits, device)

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
    ) -> QpSolution:
        """The weights are differentiable in ``hedge``; the multipliers are not."""
        form, solver = self.problem.market.factor_form(), self.solver(predictors.device)
        if not self.limits.names:
            return self._unconstrained(coefficients, hedge)
        if isinstance(solver, MandateSolver):
            return self._under_mandate(solver, predictors, coefficients, hedge)
        with torch.no_grad():
            if form:
                features = torch.cat([form.signals(predictors), hedge], dim=1)
                solution = self._cache(form, coefficients).solve_along(features, (), guess)[0]
            else:
                linear = self.linear(coefficients, hedge)
                solution = solver.solve(self.hessian(coefficients), linear, guess)
        if not hedge.requires_grad:
            return solution
        weights = differentiable_weights(
            self.linear(coefficients, hedge), solver, self.hessian(coefficients), solution
        )
        return solution._replace(weights=weights)

    def _under_mandate(
        self, solver: MandateSolver, predictors: Tensor, coefficients: Coefficients, hedge: Tensor
    ) -> QpSolution:
        """The hedge has few entries, so its derivative is carried forward through the search."""
        count = hedge.shape[1]
        units = torch.eye(count, dtype=hedge.dtype, device=hedge.device)
        changes = [unit.expand_as(hedge) for unit in units] if hedge.requires_grad else []
        with torch.no_grad():
            if form := self.problem.market.factor_form():
                features = torch.cat([form.signals(predictors), hedge], dim=1)
                along = [torch.nn.functional.pad(change, (count, 0)) for change in changes]
                solution, moves = self._cache(form, coefficients).solve_along(features, along)
            else:
                along = [apply(coefficients.cross_covariance.mT, change) for change in changes]
                hessian, linear = self.hessian(coefficients), self.linear(coefficients, hedge)
                solution, moves = solver.solve_along(hessian, linear, along)
        weights = solution.weights
        for index, move in enumerate(moves):
            weights = weights + move * (hedge - hedge.detach())[:, index, None]
        return solution._replace(weights=weights)

    def _unconstrained(self, coefficients: Coefficients, hedge: Tensor) -> QpSolution:
        inverse = torch.linalg.inv_ex(self.hessian(coefficients)).inverse
        none = hedge.new_zeros(len(hedge), 0)
        return QpSolution(apply(inverse, self.linear(coefficients, hedge)), none, none.bool())

    def _cache(
        self, market: FactorMarket, coefficients: Coefficients
    ) -> RegionCache | MandateCache:
        device = coefficients.premium.device
        if device not in self._caches:
            solver, slopes = self.solver(device), torch.tensor(market.slopes, device=device)
            program = (
                self.hessian(coefficients),
                torch.tensor(market.premium, device=device),
                torch.cat([slopes, coefficients.cross_covariance]),
            )
            self._caches[device] = (
                MandateCache(solver, *program)
                if isinstance(solver, MandateSolver)
                else RegionCache(solver, *program)
            )
        return self._caches[device]
