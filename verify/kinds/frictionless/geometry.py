"""The limits' slacks and normals at the companion's weights, at one state.

Proof: docs/method.md, "Rows that block each other" and "Slack".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from samegrid.model.constraints import Array, FeasibleSet
from samegrid.model.rows import rows_of
from verify.bounds.curvature import free_directions
from verify.bounds.ranges import weight_ranges

TOUCHING = 1e-11
"""A slack below this much weight is a touch."""


@dataclass(frozen=True)
class Geometry:
    """``tangents`` and ``slack`` are in units of weight.

    A linear row is its own tangent. A norm lies on or above its tangent at the companion, and is
    ``flat`` only if it equals it on the whole feasible set: gross exposure when no sign can change.
    """

    constraints: FeasibleSet
    companion: Array
    loadings: Array
    slack: Array  # (rows,)
    tangents: Array  # (rows, n)
    flat: NDArray[np.bool_]  # (rows,)

    @classmethod
    def of(cls, constraints: FeasibleSet, companion: Tensor, loadings: Tensor) -> "Geometry":
        slack = rows_of(constraints, companion.device).slack(companion[None], loadings)[0]
        weights, root = companion.cpu().numpy(), loadings.cpu().numpy()
        tangents, flat = [constraints.linear], [True] * len(constraints.linear)
        for norm in constraints.norms:
            if norm.on_risk:
                exposure = (weights - norm.centre) @ root
                tangents.append(root @ exposure / max(float(np.linalg.norm(exposure)), 1e-100))
                flat.append(False)
            else:
                least, most = weight_ranges(constraints)
                short = (least < 0) & ((most <= 0) | (weights < 0))
                tangents.append(np.where(short, -1.0, 1.0))
                flat.append(bool(((least >= 0) | (most <= 0)).all()))
        scaled = np.vstack(tangents) / constraints.row_scales[:, None]
        return cls(constraints, weights, root, slack.cpu().numpy(), scaled, np.array(flat, bool))

    def held(self, rows: list[int]) -> Array:
        """The equations that hold wherever ``rows`` bind, the set's equalities among them."""
        binding = np.array([*rows, *np.flatnonzero(self.constraints.fixed)], dtype=np.intp)
        return self.tangents[binding[self.flat[binding]]]

    def implied(self, held: Array) -> list[int]:
        """The rows that bind at any feasible point that shares ``held`` with the companion."""
        unmoved = np.linalg.norm(self.tangents @ free_directions(held), axis=1) < 1e-12
        return list(np.flatnonzero(unmoved & (self.slack <= TOUCHING)).tolist())

    def reach(self, root: Array) -> Array:
        """How far each row can rise over the ellipsoid ``π̂ + root u, |u| ≤ 1``."""
        reach = np.linalg.norm(self.tangents @ root, axis=1)
        for row, norm in enumerate(self.constraints.norms, len(self.constraints.linear)):
            if norm.on_risk:
                size = np.linalg.norm((self.companion - norm.centre) @ self.loadings) / norm.scale
                widest = np.linalg.svd(self.loadings.T @ root, compute_uv=False).max(initial=0.0)
                square = size**2 + 2 * size * reach[row] + (widest / norm.scale) ** 2
                reach[row] = np.sqrt(square) - size
            elif not self.flat[row]:
                # A weight that crosses zero lifts the norm above its tangent by twice the overrun.
                overrun = np.linalg.norm(root, axis=1) - self.tangents[row] * self.companion
                reach[row] += 2 * overrun.clip(min=0).sum()
        return np.asarray(reach)

    def same_halfspaces(self, rows: list[int], held: Array) -> list[tuple[int, ...]]:
        """Group the flat ``rows`` that point the same way once ``held`` are equalities."""
        rows = [row for row in rows if self.flat[row]]
        if not rows:
            return []
        groups: list[tuple[Array, list[int]]] = []
        for row, direction in zip(rows, self.tangents[rows] @ free_directions(held), strict=True):
            length = np.linalg.norm(direction)
            if length < 1e-3:
                continue
            for unit, members in groups:
                if np.abs(unit - direction / length).max() < 1e-12:
                    members.append(row)
                    break
            else:
                groups.append((direction / length, [row]))
        return [tuple(members) for _, members in groups if len(members) > 1]
