"""The search for the routes that carry a policy's loss, on a bank of its own.

Each round draws paths from a mixture of routes, credits each path's summand to the routes that
explain it, and varies the best. The test bank then follows those, so the search cannot bias it.

Proof: docs/user-policies.md, "The search".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from verify.bounds.moments import Moments
from verify.policies.importance import ImportanceMixture, ImportanceShocks
from verify.policies.routes import Router, Routes

Summand = Callable[[Shocks, Tensor | None], Tensor]
"""The policy's Z over y on each of these paths, given the log weights that they start with."""

_FIRST_PATHS, _LATER_PATHS, _PATHS_A_ROUTE = 4096, 2048, 4
_MOST_DRIFTS = 2**23
_MOST_ROUNDS, _SETTLED_PATHS = 8, 60
_TEST_AIMS, _SCATTERED_AIMS = 256, 32
_SCATTERED_SHARE = 0.04
_REFITS, _EVEN_QUARTERS = 3, 0.15
_EVEN = torch.full((4,), 0.25, dtype=torch.float64)
_LARGEST = 1e150  # its square is a float


@dataclass(frozen=True)
class Round:
    routes: Routes
    shocks: ImportanceShocks
    start_weights: Tensor  # (paths,)
    values: Tensor  # the weighted summand, (paths,)
    owners: Tensor  # the route that explains each path best, (paths,)
    merits: Tensor  # each route's share of the summand, (routes,)
    quarters: Tensor  # the chances of the uniforms' quarters that would suit the summand, (4,)

    @property
    def sample(self) -> Moments:
        return Moments.of(self.values)

    def heaviest_path(self) -> tuple[Shocks, Tensor]:
        path = int(self.values.argmax())
        return replace(self.shocks, first=path, count=1), self.start_weights[path : path + 1]


def search(router: Router, summand: Summand, bank: Shocks, negligible: float) -> list[Round]:
    """Rounds go on while few paths carry a mean that is above ``negligible``."""
    problem = router.guard.problem
    size = problem.steps * (len(problem.market.assets) + len(problem.market.predictors))
    most = max(64, _MOST_DRIFTS // size)
    routes = router.scattered(min(most, _FIRST_PATHS // _PATHS_A_ROUTE))
    rounds = [_round(router, routes, summand, replace(bank, count=_FIRST_PATHS), _EVEN)]
    fewest = 2 + min(3, router.count // 2)
    while len(rounds) < _MOST_ROUNDS:
        found = max(past.sample.mean for past in rounds[-2:])
        settled = rounds[-1].sample.effective_count() >= _SETTLED_PATHS or found < negligible
        if len(rounds) >= fewest and settled:
            break
        routes = _offspring(router, rounds, min(most, _LATER_PATHS // _PATHS_A_ROUTE))
        shocks = replace(bank, step=bank.step + len(rounds), count=_LATER_PATHS)
        rounds.append(_round(router, routes, summand, shocks, rounds[-1].quarters.lerp(_EVEN, 0.3)))
    return rounds


def mixture_for_test(router: Router, rounds: list[Round], unaimed: float) -> ImportanceMixture:
    """No drift for the share ``unaimed``, which bounds every weight; the best routes for most of
    the rest; and a few of the first routes, in case the search misjudged them."""
    merits = torch.cat([_tempered(past.merits, 16) for past in rounds[-2:]])
    merits[-len(rounds[-1].merits) :] *= 3
    picks = torch.multinomial(merits, _TEST_AIMS, replacement=True, generator=router.generator)
    best, counts = picks.unique(return_counts=True)
    found = torch.cat([past.shocks.mixture.drifts for past in rounds[-2:]])[best]
    scattered = rounds[0].shocks.mixture.drifts[:_SCATTERED_AIMS]
    shares = [
        merits.new_tensor([unaimed]),
        (1 - unaimed - _SCATTERED_SHARE) / _TEST_AIMS * counts.double(),
        merits.new_full((len(scattered),), _SCATTERED_SHARE / len(scattered)),
    ]
    favoured = (rounds[-1].quarters + rounds[-2].quarters) / 2
    quarters = torch.stack([_EVEN, *[favoured] * len(found), *[_EVEN] * len(scattered)])
    return ImportanceMixture(
        torch.cat([0 * found[:1], found, scattered]), torch.cat(shares), quarters
    )


def _round(
    router: Router, routes: Routes, summand: Summand, bank: Shocks, quarters: Tensor
) -> Round:
    # Some routes stay put, so that every round measures the whole of the mean.
    routes.distance[-max(1, len(routes.distance) // 16) :] = 0
    drifts = router.drifts(routes)
    shares = drifts.new_full((len(drifts),), 1 / len(drifts))
    shocks = ImportanceMixture(drifts, shares, quarters.expand(len(drifts), -1)).applied_to(bank)
    densities = shocks.log_densities()
    start_weights = -densities.logsumexp(1)
    values = summand(shocks, start_weights).nan_to_num(_LARGEST).clamp(0, _LARGEST).cpu()
    credit = densities.add_(start_weights[:, None]).exp_().cpu()
    weights, merits = _tempered(values, 12), shares
    for _ in range(_REFITS):  # expectation-maximisation of the mixture's shares
        merits = merits * ((weights / (credit @ merits).clamp(min=1e-300)) @ credit)
    uniforms, _ = shocks.stream(0, 0)
    carried = torch.zeros_like(_EVEN).index_add_(0, (4 * uniforms.cpu()).long(), weights)
    suited = carried.lerp(_EVEN, _EVEN_QUARTERS)
    return Round(routes, shocks, start_weights, values, credit.argmax(1), merits, suited)


def _offspring(router: Router, rounds: list[Round], count: int) -> Routes:
    """Most descend from the routes of greatest merit. The rest descend from the best route of
    each kind, since a poor route to a catastrophe shows less than a good one to a small loss."""
    last = rounds[-1]
    owners = last.routes.at(last.owners)
    values = last.values
    for past in rounds[:-1]:
        owners, values = (
            owners.joined(past.routes.at(past.owners)),
            torch.cat([values, past.values]),
        )
    ranked = values.argsort(descending=True, stable=True)
    _, kinds = owners.kinds()[ranked].unique(return_inverse=True)
    first = torch.full((int(kinds.max()) + 1,), len(ranked))
    leaders = ranked[first.scatter_reduce(0, kinds, torch.arange(len(ranked)), "amin")]

    def draw(chances: Tensor, share: float) -> Tensor:
        drawn = round(share * count)
        return torch.multinomial(chances, drawn, replacement=True, generator=router.generator)

    promising = owners.at(leaders[draw(_tempered(values[leaders], len(leaders) / 3), 0.3)])
    parents = promising.joined(last.routes.at(draw(_tempered(last.merits, 16), 0.6)))
    return router.varied(parents).joined(router.scattered(count - len(parents.distance)))


def _tempered(values: Tensor, fewest: float) -> Tensor:
    """Shares that follow a power of ``values``, lowered until ``fewest`` entries carry them."""
    logs = values.clamp(min=1e-300).log()
    for halvings in range(24):
        shares = (logs * 0.7**halvings).softmax(0)
        if shares.square().sum() * fewest <= 1:
            break
    return shares
