"""Whether a rule can leave nothing to live on, which makes its expected utility minus infinity.

Paths are drawn from laws that are equivalent to the real one. So one ruined path shows that ruin
has a chance above 0, however small, and the paths' weights estimate it.

Proof: docs/user-policies.md, "Ruin".
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.kinds.cash_flows.household import BEQUEST, SPENDING
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.cash_flows.transition import life_of
from samegrid.model.problem import Problem
from verify.certificate import Bracket, Ruin
from verify.policies.arguments import Arguments, spends
from verify.policies.falling_markets import crashes
from verify.policies.guard import GuardedPolicy
from verify.policies.importance import ImportanceMixture, ImportanceShocks
from verify.policies.spending_harm import choice_of, least_resolved_wealth
from verify.policies.trials import follow

RUINED = "The rule loses 100%"
EVERYTHING = Bracket(100.0, 100.0)  # in percent
_LOG_LOSS_OF_RUIN = 50.0  # JSON has no infinity, and this is 100% to every digit
_PATHS, _FINAL_PATHS, _REFITS = 2048, 8192, 4
_FITTED_PATHS = 128
_FIRST_STEP = 64  # after the steps of the search's bank


class RuinedPaths(NamedTuple):
    shocks: ImportanceShocks
    log_weights: Tensor  # (paths,)
    # The chance, over the date of death, that ruin first comes by each cause and at each date.
    chances: Tensor  # (2, dates + 1, paths)

    @property
    def log_terms(self) -> Tensor:
        """Their exponentials have the chance of ruin as their mean."""
        return self.log_weights + self.chances.sum((0, 1)).log()


def find_ruin(guard: GuardedPolicy, bank: Shocks, generator: torch.Generator) -> Ruin | None:
    """None if no path is ruined, though all the assets lose nearly everything on some."""
    problem = guard.problem
    if not spends(problem) or not (guard.file.spending or "spending" in guard.own_parts):
        return None
    if isinstance(guard.file.spending, SpendingRule) and _income_prevents_ruin(problem):
        return None
    rounds, mixture = [], crashes(problem, generator)
    for index in range(_REFITS + 1):
        count = _FINAL_PATHS if index == _REFITS else _PATHS
        step = bank.step + _FIRST_STEP + index
        shocks = replace(bank, step=step, count=count, device=torch.device("cpu"))
        with guard.in_remote_states():
            found = _ruined_paths(guard, mixture.applied_to(shocks))
        if not found.chances.any():
            break
        rounds.append(found)
        mixture = ImportanceMixture.of(_likeliest_drift(found)[None], unshifted=0.25)
    return _record(problem, rounds) if rounds else None


def _income_prevents_ruin(problem: Problem) -> bool:
    """For a rule that spends at least the income."""
    life = life_of(problem)
    cushioned = life.bequest_cushion > 0 or not life.bequest_weights.any()
    return bool(cushioned and (life.fixed_income + life.wage_income)[:-1].all())


def _ruined_paths(guard: GuardedPolicy, shocks: ImportanceShocks) -> RuinedPaths:
    problem, life = guard.problem, life_of(guard.problem)
    _, noises = shocks.stream(*shocks.mixture.drifts.shape[1:])
    chances = torch.zeros(2, problem.steps + 1, shocks.count, dtype=torch.float64)
    counted = torch.ones(shocks.count, dtype=torch.bool)

    def resolved(state: Arguments) -> Arguments:
        """A path whose wealth is lost in rounding shows nothing from there on."""
        least = least_resolved_wealth(problem, state)
        lost = (state.wealth > 0) & (state.wealth < least)
        counted[lost] = False
        return state._replace(wealth=least.where(lost, state.wealth))

    for market, state, answer, _ in follow(guard, shocks.count, lambda _: next(noises), resolved):
        choice, step = choice_of(problem, state, answer), market.step
        starving = counted & (choice.spending == 0)
        chances[0, step, starving] = float(life.alive[step])
        counted &= ~starving
        if life.bequest_weights[step + 1] and not life.bequest_cushion:
            dying = float(life.alive[step] - life.alive[step + 1])
            chances[1, step + 1, counted & (choice.savings == 0)] = dying
    return RuinedPaths(shocks, -shocks.log_densities().logsumexp(1), chances)


def _likeliest_drift(found: RuinedPaths) -> Tensor:
    """The mean shocks given ruin. No few paths may decide it, so the largest weights are cut."""
    logs = found.log_terms
    largest = logs.topk(min(_FITTED_PATHS, int(logs.isfinite().sum()))).values
    shares = logs.clamp(max=largest[-1]).softmax(0)
    _, noises = found.shocks.stream(*found.shocks.mixture.drifts.shape[1:])
    return torch.stack([shares @ noise for noise in noises])


def _record(problem: Problem, rounds: list[RuinedPaths]) -> Ruin:
    last, dates = rounds[-1], life_of(problem).dates
    terms = last.log_terms.exp()
    ruined = last.log_terms.isfinite()
    by_cause = last.chances @ last.log_weights.where(ruined, -math.inf).softmax(0)
    by_date = by_cause.sum(0).cumsum(0)
    earliest = min(int(found.chances.sum((0, 2)).nonzero()[0]) for found in rounds)
    certain = bool(last.chances.sum((0, 1)).min() > 1 - 1e-12)
    return Ruin(
        chance=1.0 if certain else min(1.0, float(terms.mean())),
        standard_error=0.0 if certain else float(terms.std()) / len(terms) ** 0.5,
        earliest_age=float(dates[earliest]),
        median_age=float(dates[int((by_date < by_date[-1] / 2).sum())]),
        cause=(SPENDING, BEQUEST)[int(by_cause.sum(1).argmax())],
    )


def ruinous_loss_bp(problem: Problem) -> Bracket:
    return Bracket(1e4 * _LOG_LOSS_OF_RUIN / problem.horizon, None)


def ruin_sentence(ruin: Ruin, problem: Problem) -> str:
    noun = "year" if problem.age is None else "age"
    what = "to live on" if ruin.cause == SPENDING else "to a bequest that has no cushion"
    chance = f"about {100 * ruin.chance:.2g}%" if ruin.chance < 0.995 else "about 100%"
    if ruin.chance < 1e-4:
        rare = ruin.chance < 1e-9
        chance = (
            "under 1 in a billion" if rare else f"about 1 in {float(f'{1 / ruin.chance:.1g}'):,.0f}"
        )
    when = f"at {noun} {ruin.median_age:g}"
    if ruin.earliest_age < ruin.median_age:
        when = f"typically {when}, and as early as {noun} {ruin.earliest_age:g}"
    return (
        f"{RUINED}: it can leave nothing {what}. The chance is {chance}, {when}. "
        "Having nothing is infinitely bad at this risk aversion, so any chance of it outweighs "
        "all else."
    )
