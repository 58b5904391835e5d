"""A cache of active sets. On each, the solution is affine in the few features that move."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from samegrid.qp.pivoting import TOLERANCE, PivotSolver, Solution, hessian_scale

_MAX_MARGINS = 2**14  # regions × rows: past this, searching the cache costs more than solving
_MAX_COEFFICIENT = 1e3  # a steeper map would lose digits of feasibility
_BUCKETS = 2**18
_SEARCH_ENTRIES = 2**17


class RegionCache:
    """Solves for ``linear = offset + features @ directions``, with a fixed Hessian.

    A point takes a cached map only if that map passes the KKT check at the point, so the cache
    changes the cost of an answer and not the answer. Its size is bounded; once it is full and
    mostly misses, it is passed over.
    """

    def __init__(
        self,
        solver: PivotSolver,
        hessian: Tensor,
        offset: Tensor,
        directions: Tensor,
        dimension: int | None = None,
    ) -> None:
        """``dimension`` is how many of the features move independently, if not all do."""
        self.solver, self.hessian = solver, hessian
        self.offset, self.directions = offset, directions
        self.assets, self.rows = len(offset), len(solver.system.slot_of_row)
        self.capacity = _MAX_MARGINS // max(self.rows, 16)
        self._units = hessian_scale(hessian) / solver.system.row_scales
        # A point first tries the region last seen in its cell of a hashed grid.
        reach = directions.abs().amax(1) / hessian_scale(hessian)
        self._cells_per_unit = (
            reach * (512, 512, 24, 12)[min((dimension or len(directions)) // 2, 3)]
        )
        self._mixers = (torch.arange(len(directions), device=offset.device) * 40503 + 7919) ** 2

        terms = len(directions) + 1
        self._weight_maps = offset.new_zeros(0, terms, self.assets)
        self._margin_maps = self._multiplier_maps = offset.new_zeros(0, terms, self.rows)
        self._searched_maps = offset.new_zeros(terms, self.rows, 0)
        self._active = offset.new_zeros(0, self.rows, dtype=torch.bool)
        self._known: set[bytes] = set()
        self._last_seen = offset.new_zeros(_BUCKETS, dtype=torch.long)
        self._bypassed = False

    def __len__(self) -> int:
        return len(self._active)

    def solve(self, features: Tensor, guess: Tensor | None = None) -> Solution:
        return self.solve_along(features, (), guess)[0]

    def solve_along(
        self, features: Tensor, along: Sequence[Tensor], guess: Tensor | None = None
    ) -> tuple[Solution, list[Tensor]]:
        """Also the weights' derivative along each of some changes of the features."""
        if not len(self):
            self._learn(features[:1])
        if self._bypassed or not len(self):
            solution = self._solve_generally(features, guess)
            return solution, [self._respond(solution, change) for change in along]
        cells = (features * self._cells_per_unit).floor_().long()
        buckets = (cells * self._mixers).sum(1) & (_BUCKETS - 1)
        regions = self._last_seen[buckets]
        terms = functional.pad(features, (1, 0), value=1.0)
        unsolved = missed = _failing(_evaluate(self._margin_maps, regions, terms).amin(1))
        if len(missed):
            found, unsolved = self._search_and_learn(features[missed])
            regions[missed] = self._last_seen[buckets[missed]] = found
            unsolved = missed[unsolved]
        solution = Solution(
            _evaluate(self._weight_maps, regions, terms),
            _evaluate(self._multiplier_maps, regions, terms).clamp_(min=0),
            self._active.index_select(0, regions),
        )
        moves = [
            _evaluate(self._weight_maps, regions, functional.pad(change, (1, 0)))
            for change in along
        ]
        if len(unsolved):
            rest = self._solve_generally(
                features[unsolved], None if guess is None else guess[unsolved]
            )
            for whole, part in zip(solution[:3], rest[:3], strict=True):
                whole[unsolved] = part
            for move, change in zip(moves, along, strict=True):
                move[unsolved] = self._respond(rest, change[unsolved])
            self._bypassed = len(self) >= self.capacity and 2 * len(unsolved) > len(features) > 32
        return solution, moves

    def _respond(self, solution: Solution, change: Tensor) -> Tensor:
        return self.solver.response(self.hessian, solution.active, change @ self.directions)

    def _search_and_learn(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's best region, and which points no region fits."""
        regions, unsolved = self._search(features, 0)
        while len(unsolved) and len(self) < self.capacity:
            known = len(self)
            sample = unsolved[:: 1 + len(unsolved) // 64]
            self._learn(features[sample])
            if len(self) == known:
                break
            regions[unsolved], still = self._search(features[unsolved], known)
            unsolved = unsolved[still]
        return regions, unsolved

    def _search(self, features: Tensor, first: int) -> tuple[Tensor, Tensor]:
        maps = self._searched_maps[..., first:].flatten(1)
        parts = [
            torch.addmm(maps[0], part, maps[1:]).view(len(part), self.rows, -1).amin(1).max(1)
            for part in features.split(1 + _SEARCH_ENTRIES // maps.shape[1])
        ]
        best, regions = (torch.cat(column) for column in zip(*parts, strict=True))
        return regions + first, _failing(best)

    def _learn(self, features: Tensor) -> None:
        """Solve these points generally and keep the map of each new active set."""
        sets = self._solve_generally(features, None).active.unique(dim=0)
        keys = [row.tobytes() for row in sets.cpu().numpy()]
        new = [index for index, key in enumerate(keys) if key not in self._known]
        new = new[: self.capacity - len(self)]
        if not new:
            return
        weights, margins = self._affine_maps(sets[new])
        mild = (weights.abs().amax((1, 2)) < _MAX_COEFFICIENT).nonzero()[:, 0]
        self._known.update(keys[new[index]] for index in mild.tolist())
        self._weight_maps = torch.cat([self._weight_maps, weights[mild]])
        self._margin_maps = torch.cat([self._margin_maps, margins[mild]])
        self._active = torch.cat([self._active, sets[new][mild]])
        self._multiplier_maps = self._margin_maps * (self._active * self._units)[:, None]
        self._searched_maps = self._margin_maps.permute(1, 2, 0).contiguous()

    def _affine_maps(self, sets: Tensor) -> tuple[Tensor, Tensor]:
        """Weights and margins as (sets, 1 + features, ·): the constant term, then the slopes."""
        system, scale = self.solver.system, hessian_scale(self.hessian)
        matrix, slots = system.matrix(self.hessian / scale), self.solver.to_slots(sets)
        terms = [
            system.solve(matrix, (self.offset / scale).expand(len(sets), -1), system.limits, slots)
        ]
        terms += [
            system.solve(matrix, direction.expand(len(sets), -1), 0 * system.limits, slots, False)
            for direction in self.directions / scale
        ]
        weights, margins = (torch.stack(column, dim=1) for column in zip(*terms, strict=True))
        return weights, margins[..., system.slot_of_row]

    def _solve_generally(self, features: Tensor, guess: Tensor | None) -> Solution:
        linear = torch.addmm(self.offset, features, self.directions)
        return self.solver.solve(self.hessian, linear, guess)


def _evaluate(maps: Tensor, regions: Tensor, terms: Tensor) -> Tensor:
    """``terms[i] @ maps[regions[i]]``, without gathering a copy of the map for each point."""
    count = terms.shape[1]
    lines = torch.arange(count, device=terms.device).add(regions[:, None], alpha=count)
    return functional.embedding_bag(lines, maps.flatten(0, 1), mode="sum", per_sample_weights=terms)


def _failing(least_margins: Tensor) -> Tensor:
    return (~(least_margins >= -TOLERANCE)).nonzero()[:, 0]
