"""The one-step program with limits on norms, by other means than those of ``samegrid.qp``."""

from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from samegrid.model.constraints import Array, FeasibleSet
from samegrid.reference.quadratic import Indices, ParametricProgram, smallest_multipliers

_ACTIVE_SLACK = 1e-9


class Located(NamedTuple):
    weights: Array  # (N, n)
    slopes: Array  # their derivative in the parameter, (N, n, parameters)
    pieces: Indices


class NormedProgram:
    """``max c·π - γ/2 πᵀΣπ`` over a feasible set, with ``c = basis @ parameter``.

    Gross exposure is linear in the long and short parts of π. A limit on risk is met by moving c
    towards ``γΣ centre``, and a root finder says how far.
    """

    def __init__(
        self, constraints: FeasibleSet, covariance: Array, risk_aversion: float, basis: Array
    ) -> None:
        self.constraints, self.covariance, self.gamma = constraints, covariance, risk_aversion
        self.on_risk = [norm for norm in constraints.norms if norm.on_risk]
        hessian, assets = risk_aversion * covariance, len(covariance)
        matrix = constraints.linear
        limits = constraints.limits[: len(constraints.names) - len(self.on_risk)]
        if self.on_risk:
            pulls = [hessian @ norm.centre for norm in self.on_risk]
            basis = np.column_stack([np.zeros(assets), basis, *pulls])
        self._join = np.eye(assets)
        if len(limits) > len(matrix):
            self._join = np.hstack([self._join, -self._join])
            # A charge on long × short makes the Hessian definite, and is zero at the solution.
            charge = np.linalg.eigvalsh(hessian)[0] * np.roll(np.eye(2 * assets), assets, axis=1)
            hessian = self._join.T @ hessian @ self._join + charge
            matrix = np.vstack([matrix @ self._join, np.ones(2 * assets), -np.eye(2 * assets)])
            limits = np.append(limits, np.zeros(2 * assets))
        self.program = ParametricProgram(hessian, self._join.T @ basis, matrix, limits)

    def solve(self, parameters: Array, guess: Indices) -> Located:
        pieces = guess.copy()
        moved, shrinks = self._moved(parameters, pieces)
        maps = self._maps(moved, pieces)
        weights = np.einsum("nij,nj->ni", maps, moved)
        if not self.on_risk:
            return Located(weights, maps, pieces)
        slopes = maps[:, :, 1 : 1 + parameters.shape[1]] * shrinks.prod(axis=1)[:, None, None]
        # The shrinks move too. Each moves the weights along its own column of ``ways``.
        normals = self._normals(weights) * (shrinks < 1)[:, :, None]
        ways = (weights - maps[:, :, 0])[:, :, None] - maps[:, :, -len(self.on_risk) :]
        ways *= (shrinks < 1)[:, None, :]
        correction = ways @ np.linalg.pinv(normals @ ways) @ (normals @ slopes)
        return Located(weights, slopes - correction, pieces)

    def slack(self, weights: Array) -> Array:
        """Each limit less its left side, (N, rows)."""
        sizes = [
            self._risk(weights - norm.centre) if norm.on_risk else np.abs(weights).sum(axis=1)
            for norm in self.constraints.norms
        ]
        used = np.column_stack([weights @ self.constraints.linear.T, *sizes])
        return self.constraints.limits - used

    def active(self, weights: Array) -> np.ndarray:
        return self.slack(weights) <= _ACTIVE_SLACK * self.constraints.row_scales

    def multipliers(self, parameters: Array, guess: Indices, weights: Array) -> Array:
        """(N, rows). Where the linear rows' are not unique, those of least norm."""
        pieces, count = guess.copy(), len(self.constraints.linear)
        moved, shrinks = self._moved(parameters, pieces)
        found = self.program.multipliers(moved, self.program.locate(moved, pieces))
        found = found[:, : len(self.constraints.names) - len(self.on_risk)]
        for norm, shrink in zip(self.on_risk, shrinks.T, strict=True):
            found = np.column_stack([found, (1 - shrink) * self.gamma * norm.limit])
            found /= shrink[:, None]
        active = self.active(weights)[:, :count]
        found[:, :count] = smallest_multipliers(self.constraints.linear, active, found[:, :count])
        return found

    def _moved(self, parameters: Array, pieces: Indices) -> tuple[Array, Array]:
        """The polyhedral program's parameters, and each limit's shrink. Updates ``pieces``."""
        if not self.on_risk:
            return parameters, parameters[:, :0]
        padded = np.pad(parameters, ((0, 0), (1, len(self.on_risk))))
        padded[:, 0] = 1.0
        return self._within(len(self.on_risk), padded, pieces, np.arange(len(pieces)))

    def _within(
        self, count: int, parameters: Array, pieces: Indices, points: Indices
    ) -> tuple[Array, Array]:
        """Move the parameters until the first ``count`` limits on risk are met."""
        if not count:
            return parameters, parameters[:, :0]
        norm, centre = self.on_risk[count - 1], np.zeros(parameters.shape[1])
        centre[[0, count - 1 - len(self.on_risk)]] = 1.0

        def inner(shrink: Array, own: Indices) -> tuple[Array, Array]:
            moved = centre + shrink[:, None] * (parameters[own] - centre)
            return self._within(count - 1, moved, pieces, points[own])

        def excess(square: Array, indices: Array | Indices) -> Array:
            own = indices.astype(np.intp)
            moved, guess = inner(np.sqrt(square), own)[0], pieces[points[own]]
            weights = np.einsum("nij,nj->ni", self._maps(moved, guess), moved)
            pieces[points[own]] = guess
            return (self._risk(weights - norm.centre) / norm.limit) ** 2 - 1

        squares, everyone = np.ones(len(points)), np.arange(len(points))
        if len(outside := np.flatnonzero(excess(squares, everyone) > 0)):
            roots = find_root(excess, (0.0, 1.0), args=(outside,), tolerances={"fatol": 1e-14})
            squares[outside] = roots.x
        moved, shrinks = inner(np.sqrt(squares), everyone)
        return moved, np.column_stack([shrinks, np.sqrt(squares)])

    def _maps(self, parameters: Array, pieces: Indices) -> Array:
        pieces[:] = self.program.locate(parameters, pieces)
        maps, assets = self.program.weight_maps(pieces), len(self._join)
        return maps if maps.shape[1] == assets else maps[:, :assets] - maps[:, assets:]

    def _risk(self, weights: Array) -> Array:
        return np.sqrt((weights @ self.covariance * weights).sum(axis=1).clip(min=0))

    def _normals(self, weights: Array) -> Array:
        return np.stack([(weights - norm.centre) @ self.covariance for norm in self.on_risk], 1)
