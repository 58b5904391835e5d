"""The search for the excursions that carry a policy's loss, on a bank of its own.

Each round draws paths from a mixture of excursions, credits each path's summand to those that
explain it, and varies the best. The test bank then follows those, so the search cannot bias it.

Proof: docs/user-policies.md, "The search".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from verify.bounds.moments import Moments
from verify.policies.excursions import Excursions, ExcursionSampler
from verify.policies.importance import ImportanceMixture, ImportanceShocks

Summand = Callable[[Shocks, Tensor | None], Tensor]
"""The policy's Z over y on each of these paths, given the log weights that they start with."""

_FIRST_PATHS, _LATER_PATHS, _PATHS_AN_EXCURSION = 4096, 2048, 4
_MOST_DRIFTS = 2**23
_MOST_ROUNDS, _SETTLED_PATHS = 8, 60
_TEST_DRIFTS, _RANDOM_DRIFTS = 256, 32
_RANDOM_SHARE = 0.04
_REFITS, _EVEN_QUARTERS = 3, 0.15
_EVEN = torch.full((4,), 0.25, dtype=torch.float64)
_LARGEST = 1e150  # its square is a float


@dataclass(frozen=True)
class Round:
    excursions: Excursions
    shocks: ImportanceShocks
    start_weights: Tensor  # (paths,)
    values: Tensor  # the weighted summand, (paths,)
    best_fits: Tensor  # the excursion that explains each path best, (paths,)
    loss_shares: Tensor  # each excursion's share of the summand, (excursions,)
    quarters: Tensor  # the chances of the uniforms' quarters that would suit the summand, (4,)

    @property
    def sample(self) -> Moments:
        return Moments.of(self.values)

    def heaviest_path(self) -> tuple[Shocks, Tensor]:
        path = int(self.values.argmax())
        return replace(self.shocks, first=path, count=1), self.start_weights[path : path + 1]


def search(
    sampler: ExcursionSampler, summand: Summand, bank: Shocks, negligible: float
) -> list[Round]:
    """Rounds go on while few paths carry a mean that is above ``negligible``."""
    problem = sampler.guard.problem
    size = problem.steps * (len(problem.market.assets) + len(problem.market.predictors))
    most = max(64, _MOST_DRIFTS // size)
    excursions = sampler.at_random(min(most, _FIRST_PATHS // _PATHS_AN_EXCURSION))
    rounds = [_round(sampler, excursions, summand, replace(bank, count=_FIRST_PATHS), _EVEN)]
    fewest = 2 + min(3, sampler.count // 2)
    while len(rounds) < _MOST_ROUNDS:
        found = max(past.sample.mean for past in rounds[-2:])
        settled = rounds[-1].sample.effective_count() >= _SETTLED_PATHS or found < negligible
        if len(rounds) >= fewest and settled:
            break
        excursions = _next_excursions(
            sampler, rounds, min(most, _LATER_PATHS // _PATHS_AN_EXCURSION)
        )
        shocks = replace(bank, step=bank.step + len(rounds), count=_LATER_PATHS)
        rounds.append(
            _round(sampler, excursions, summand, shocks, rounds[-1].quarters.lerp(_EVEN, 0.3))
        )
    return rounds


def mixture_for_test(
    sampler: ExcursionSampler, rounds: list[Round], undrifted: float
) -> ImportanceMixture:
    """No drift for the share ``undrifted``, which bounds every weight; the best excursions for most
    of the rest; and a few of the first ones, in case the search misjudged them."""
    loss_shares = torch.cat([_tempered(past.loss_shares, 16) for past in rounds[-2:]])
    loss_shares[-len(rounds[-1].loss_shares) :] *= 3
    picks = torch.multinomial(
        loss_shares, _TEST_DRIFTS, replacement=True, generator=sampler.generator
    )
    best, counts = picks.unique(return_counts=True)
    found = torch.cat([past.shocks.mixture.drifts for past in rounds[-2:]])[best]
    scattered = rounds[0].shocks.mixture.drifts[:_RANDOM_DRIFTS]
    shares = [
        loss_shares.new_tensor([undrifted]),
        (1 - undrifted - _RANDOM_SHARE) / _TEST_DRIFTS * counts.double(),
        loss_shares.new_full((len(scattered),), _RANDOM_SHARE / len(scattered)),
    ]
    favoured = (rounds[-1].quarters + rounds[-2].quarters) / 2
    quarters = torch.stack([_EVEN, *[favoured] * len(found), *[_EVEN] * len(scattered)])
    drifts = torch.cat([0 * found[:1], found, scattered])
    return ImportanceMixture(drifts, torch.cat(shares), quarters, sampler.row_orders)


def _round(
    sampler: ExcursionSampler,
    excursions: Excursions,
    summand: Summand,
    bank: Shocks,
    quarters: Tensor,
) -> Round:
    # Some excursions stay put, so that every round measures the whole of the mean.
    excursions.distance[-max(1, len(excursions.distance) // 16) :] = 0
    drifts = sampler.drifts(excursions)
    shares = drifts.new_full((len(drifts),), 1 / len(drifts))
    quarters = quarters.expand(len(drifts), -1)
    shocks = ImportanceMixture(drifts, shares, quarters, sampler.row_orders).applied_to(bank)
    densities = shocks.log_densities()
    start_weights = -densities.logsumexp(1)
    values = summand(shocks, start_weights).nan_to_num(_LARGEST).clamp(0, _LARGEST).cpu()
    credit = densities.add_(start_weights[:, None]).exp_().cpu()
    weights, loss_shares = _tempered(values, 12), shares
    for _ in range(_REFITS):  # expectation-maximisation of the mixture's shares
        loss_shares = loss_shares * ((weights / (credit @ loss_shares).clamp(min=1e-300)) @ credit)
    uniforms, _ = shocks.stream(0, 0)
    carried = torch.zeros_like(_EVEN).index_add_(0, (4 * uniforms.cpu()).long(), weights)
    suited = carried.lerp(_EVEN, _EVEN_QUARTERS)
    return Round(excursions, shocks, start_weights, values, credit.argmax(1), loss_shares, suited)


def _next_excursions(sampler: ExcursionSampler, rounds: list[Round], count: int) -> Excursions:
    """Most are variations of those that carry the loss. The rest vary the best of each kind, since
    a poor excursion to a catastrophe shows less than a good one to a small loss."""
    last = rounds[-1]
    best_fits = last.excursions.at(last.best_fits)
    values = last.values
    for past in rounds[:-1]:
        best_fits, values = (
            best_fits.joined(past.excursions.at(past.best_fits)),
            torch.cat([values, past.values]),
        )
    ranked = values.argsort(descending=True, stable=True)
    _, kinds = best_fits.kinds()[ranked].unique(return_inverse=True)
    first = torch.full((int(kinds.max()) + 1,), len(ranked))
    best_of_each_kind = ranked[first.scatter_reduce(0, kinds, torch.arange(len(ranked)), "amin")]

    def draw(chances: Tensor, share: float) -> Tensor:
        drawn = round(share * count)
        return torch.multinomial(chances, drawn, replacement=True, generator=sampler.generator)

    promising = best_fits.at(
        best_of_each_kind[
            draw(_tempered(values[best_of_each_kind], len(best_of_each_kind) / 3), 0.3)
        ]
    )
    parents = promising.joined(last.excursions.at(draw(_tempered(last.loss_shares, 16), 0.6)))
    return sampler.varied(parents).joined(sampler.at_random(count - len(parents.distance)))


def _tempered(values: Tensor, fewest: float) -> Tensor:
    """Shares that follow a power of ``values``, lowered until ``fewest`` entries carry them."""
    logs = values.clamp(min=1e-300).log()
    for halvings in range(24):
        shares = (logs * 0.7**halvings).softmax(0)
        if shares.square().sum() * fewest <= 1:
            break
    return shares
