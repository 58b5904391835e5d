"""A cache of active sets. On each, the solution is affine in the few features that move."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from samegrid.qp.pivoting import TOLERANCE, PivotSolver, QpSolution, hessian_scale

# In regions × rows: the cache's size, and how much of it is quicker to search than to walk through.
_MAX_MARGINS, _SEARCHED_MARGINS = 2**18, 2**11
_MAX_REGIONS_OF_MANY_FEATURES, _MANY_FEATURES = 32, 8
_CROSSINGS = 4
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
        if (dimension or len(directions)) >= _MANY_FEATURES and self.assets > 16:
            self.capacity = _MAX_REGIONS_OF_MANY_FEATURES  # far too many to keep
        self._units = hessian_scale(hessian) / solver.system.row_scales
        # A point first tries the region last seen in its cell of a hashed grid.
        reach = directions.abs().amax(1) / hessian_scale(hessian)
        self._cells_per_unit = (
            reach * (512, 512, 24, 12)[min((dimension or len(directions)) // 2, 3)]
        )
        self._mixers = (torch.arange(len(directions), device=offset.device) * 40503 + 7919) ** 2

        terms = len(directions) + 1
        # The margins and then the weights, so that one look-up serves a point in the right region.
        self._maps = offset.new_empty(self.capacity, terms, self.rows + self.assets)
        self._margin_maps = offset.new_empty(self.capacity, terms, self.rows)
        self._multipliers_a_margin = offset.new_empty(self.capacity, self.rows)
        self._active = offset.new_zeros(self.capacity, self.rows, dtype=torch.bool)
        self._known: dict[bytes, int] = {}
        # The region on the other side of each face; its own until another is known.
        numbers = torch.arange(self.capacity, device=offset.device)
        self._beyond = numbers[:, None].repeat(1, self.rows)
        self._last_seen = offset.new_zeros(_BUCKETS, dtype=torch.long)
        self._bypassed = False

    def __len__(self) -> int:
        return len(self._known)

    def solve(self, features: Tensor, guess: Tensor | None = None) -> QpSolution:
        return self.solve_along(features, (), guess)[0]

    def solve_along(
        self, features: Tensor, along: Sequence[Tensor], guess: Tensor | None = None
    ) -> tuple[QpSolution, list[Tensor]]:
        """Also the weights' derivative along each of some changes of the features."""
        if not len(self):
            self._learn(features[:1])
        if self._bypassed or not len(self):
            solution = self._solve_runs(features, guess)
            return solution, [self._respond(solution, change) for change in along]
        cells = (features * self._cells_per_unit).floor_().long()
        buckets = (cells * self._mixers).sum(1) & (_BUCKETS - 1)
        regions = self._last_seen[buckets]
        terms = functional.pad(features, (1, 0), value=1.0)
        values, rows = _evaluate(self._maps, regions, terms), self.rows
        unsolved = missed = _failing(values[:, :rows].amin(1))
        if len(missed):
            found, unsolved = self._locate(features[missed], regions[missed])
            regions[missed] = self._last_seen[buckets[missed]] = found
            values[missed] = _evaluate(self._maps, found, terms[missed])
            unsolved = missed[unsolved]
        solution = QpSolution(
            values[:, rows:].contiguous(),
            self._multipliers_a_margin.index_select(0, regions).mul_(values[:, :rows].clamp(min=0)),
            self._active.index_select(0, regions),
        )
        moves = [
            _evaluate(self._maps, regions, functional.pad(change, (1, 0)))[:, rows:].contiguous()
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

    def _respond(self, solution: QpSolution, change: Tensor) -> Tensor:
        return self.solver.response(self.hessian, solution.active, change @ self.directions)

    def _locate(self, features: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
        """For points that miss ``regions``: the right ones, and which points no region fits."""
        if len(self) * self.rows <= _SEARCHED_MARGINS:
            return self._search_and_learn(features)
        terms = functional.pad(features, (1, 0), value=1.0)
        lost, exits = self._cross_faces(terms, regions)
        if len(lost) and len(self) < self.capacity:
            sets = self._solve_generally(features[lost], self._active[regions[lost]]).active
            regions[lost] = self._beyond.view(-1)[exits] = self._regions_of(sets)
            lost = lost[_failing(_evaluate(self._margin_maps, regions[lost], terms[lost]).amin(1))]
        return regions, lost

    def _cross_faces(self, terms: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
        """Move each point over its most violated face, a few times, changing ``regions``.

        Returns the points that are still outside, and the (region, row) that each last left by.
        """
        lost = torch.arange(len(terms), device=terms.device)
        for crossing in range(_CROSSINGS + 1):
            least, rows = _evaluate(self._margin_maps, regions[lost], terms[lost]).min(1)
            outside = _failing(least)
            lost, exits = lost[outside], regions[lost[outside]] * self.rows + rows[outside]
            if crossing == _CROSSINGS or not len(lost):
                break
            regions[lost] = self._beyond.view(-1)[exits]
        return lost, exits

    def _search_and_learn(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's best region, and which points no region fits."""
        regions, unsolved = self._search(features, 0)
        while len(unsolved) and len(self) < self.capacity:
            known = len(self)
            self._learn(features[unsolved[:: 1 + len(unsolved) // 64]])
            if len(self) == known:
                break
            regions[unsolved], still = self._search(features[unsolved], known)
            unsolved = unsolved[still]
            if len(self) * self.rows > _SEARCHED_MARGINS:
                break
        return regions, unsolved

    def _search(self, features: Tensor, first: int) -> tuple[Tensor, Tensor]:
        maps = self._margin_maps[first : len(self)].permute(1, 2, 0).flatten(1)
        parts = [
            torch.addmm(maps[0], part, maps[1:]).view(len(part), self.rows, -1).amin(1).max(1)
            for part in features.split(1 + _SEARCH_ENTRIES // maps.shape[1])
        ]
        best, regions = (torch.cat(column) for column in zip(*parts, strict=True))
        return regions + first, _failing(best)

    def _learn(self, features: Tensor) -> None:
        self._regions_of(self._solve_generally(features, None).active)

    def _regions_of(self, sets: Tensor) -> Tensor:
        """Each active set's region, keeping the maps of new ones; 0 for one that is not kept."""
        keys = [row.tobytes() for row in sets.cpu().numpy()]
        new = {key: point for point, key in enumerate(keys) if key not in self._known}
        if points := list(new.values())[: self.capacity - len(self)]:
            weights, margins = self._affine_maps(sets[points])
            mild = (weights.abs().amax((1, 2)) < _MAX_COEFFICIENT).nonzero()[:, 0]
            own, active = slice(len(self), len(self) + len(mild)), sets[points][mild]
            self._maps[own] = torch.cat([margins[mild], weights[mild]], dim=2)
            self._margin_maps[own], self._active[own] = margins[mild], active
            self._multipliers_a_margin[own] = active * self._units
            self._link([keys[points[index]] for index in mild.tolist()])
        return torch.tensor([self._known.get(key, 0) for key in keys], device=sets.device)

    def _link(self, keys: list[bytes]) -> None:
        """Number new regions, and join those whose active sets differ in one row."""
        links = []
        for key in keys:
            self._known[key] = region = len(self)
            for row in range(self.rows):
                toggled = key[:row] + bytes([not key[row]]) + key[row + 1 :]
                if (other := self._known.get(toggled)) is not None:
                    links += [(region, row, other), (other, row, region)]
        if links:
            origin, row_of, target = torch.tensor(links, device=self._beyond.device).unbind(1)
            self._beyond[origin, row_of] = target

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

    def _solve_runs(self, features: Tensor, guess: Tensor | None) -> QpSolution:
        """Paths that start together are one point."""
        new = functional.pad((features[1:] != features[:-1]).any(1), (1, 0), value=True)
        if 2 * new.sum() > len(features):
            return self._solve_generally(features, guess)
        solution = self._solve_generally(features[new], None if guess is None else guess[new])
        runs = new.cumsum(0) - 1
        return QpSolution(solution.weights[runs], solution.multipliers[runs], solution.active[runs])

    def _solve_generally(self, features: Tensor, guess: Tensor | None) -> QpSolution:
        linear = torch.addmm(self.offset, features, self.directions)
        return self.solver.solve(self.hessian, linear, guess)


def _evaluate(maps: Tensor, regions: Tensor, terms: Tensor) -> Tensor:
    """``terms[i] @ maps[regions[i]]``, without gathering a copy of the map for each point."""
    count = terms.shape[1]
    lines = torch.arange(count, device=terms.device).add(regions[:, None], alpha=count)
    return functional.embedding_bag(lines, maps.flatten(0, 1), mode="sum", per_sample_weights=terms)


def _failing(least_margins: Tensor) -> Tensor:
    return (~(least_margins >= -TOLERANCE)).nonzero()[:, 0]
