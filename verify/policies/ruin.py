"""Whether a rule can leave nothing to live on, which makes its expected utility minus infinity.

Paths are drawn from laws that are equivalent to the real one. So one ruined path shows that ruin
has a chance above 0, however small, and the paths' weights estimate it.

Proof: docs/user-policies.md, "Ruin".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.kinds.cash_flows.household import BEQUEST, SPENDING
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.kinds.cash_flows.transition import life_of, shock_count
from samegrid.model.problem import Problem
from samegrid.model.scenario_market import ScenarioMarket
from verify.certificate import Bracket, Ruin
from verify.policies.arguments import Arguments, spends
from verify.policies.falling_markets import crashes
from verify.policies.guard import GuardedPolicy
from verify.policies.importance import ImportanceMixture, ImportanceShocks
from verify.policies.row_orders import reordered, row_order
from verify.policies.spending_harm import choice_of, least_resolved_wealth
from verify.policies.trials import TrialDate, follow, generator_of

RUINED = "The rule loses 100%"
EVERYTHING = Bracket(100.0, 100.0)  # in percent
_LOG_LOSS_OF_RUIN = 50.0  # JSON has no infinity, and this is 100% to every digit
_PATHS, _FINAL_PATHS, _REFITS = 2048, 8192, 4
_FITTED_PATHS, _SCALES = 128, (0.4, 0.55, 0.7, 0.85, 1.0)
_ONE_PATH = 0.9  # the standard error over the estimate
_FIRST_STEP = 64  # of the states' bank, after those of the search


class RuinedPaths(NamedTuple):
    shocks: ImportanceShocks | None
    log_weights: Tensor  # (paths,)
    # The chance, over the date of death, that ruin first comes by each cause and at each date.
    chances: Tensor  # (2, dates + 1, paths)
    invested: Tensor  # whether a step's shocks came before ruin and met savings, (dates, paths)

    @property
    def log_terms(self) -> Tensor:
        """Their exponentials have the chance of ruin as their mean."""
        return self.log_weights + self.chances.sum((0, 1)).log()


def find_ruin(guard: GuardedPolicy, seed: int) -> Ruin | None:
    """None if no path is ruined, though all the assets lose nearly everything on some."""
    if not (rounds := _first_ruined_paths(guard, seed)):
        return None
    for index in range(1, _REFITS + 1):
        if (shocks := rounds[-1].shocks) is None:
            break
        # Smaller copies of the drift find the mildest fall that is still ruinous.
        count, scales = (_FINAL_PATHS, (1.0,)) if index == _REFITS else (_PATHS, _SCALES)
        drift = _likeliest_drift(shocks, rounds[-1])
        mixture = ImportanceMixture.of(drift.new_tensor(scales)[:, None, None] * drift, 0.25)
        found = _under(guard, mixture, Shocks(seed, Bank.STATES, _FIRST_STEP + index, 0, count))
        if not found.chances.any():
            break
        rounds.append(found)
    return _record(guard.problem, rounds)


def can_be_ruined(guard: GuardedPolicy, seed: int) -> bool:
    """The same verdict, without the estimates."""
    return bool(_first_ruined_paths(guard, seed))


def _first_ruined_paths(guard: GuardedPolicy, seed: int) -> list[RuinedPaths]:
    problem = guard.problem
    if not spends(problem) or not (guard.file.spending or "spending" in guard.own_parts):
        return []
    if isinstance(guard.file.spending, SpendingRule) and _income_prevents_ruin(problem):
        return []
    bank = Shocks(seed, Bank.STATES, _FIRST_STEP, 0, _PATHS)
    found = _under(guard, crashes(problem, generator_of(bank)), bank)
    if not found.chances.any() and isinstance(problem.market, ScenarioMarket):
        found = _on_the_worst_rows(guard, problem.market)
    return [found] if found.chances.any() else []


def _income_prevents_ruin(problem: Problem) -> bool:
    """For a rule that spends at least the income."""
    life = life_of(problem)
    cushioned = life.bequest_cushion > 0 or not life.bequest_weights.any()
    return bool(cushioned and (life.fixed_income + life.wage_income)[:-1].all())


def _under(guard: GuardedPolicy, mixture: ImportanceMixture, bank: Shocks) -> RuinedPaths:
    shocks = mixture.applied_to(bank)
    _, noises = shocks.stream(*mixture.drifts.shape[1:])

    def drawn(date: TrialDate) -> Tensor:
        return reordered(next(noises), row_order(guard.problem, date.held.exposure.mean(0)))

    found = _ruin_by_date(guard, bank.count, drawn)
    return RuinedPaths(shocks, -shocks.log_densities().logsumexp(1), *found)


def _on_the_worst_rows(guard: GuardedPolicy, market: ScenarioMarket) -> RuinedPaths:
    """The one path on which each step draws the row that is worst for the weights held."""
    table = market.table(torch.device("cpu"))

    def worst_row(date: TrialDate) -> Tensor:
        shocks = table.edges.new_zeros(1, shock_count(guard.problem))
        shocks[0, 0] = table.mean_shocks[(table.payoffs[:, 1:] @ date.answer.weights[0]).argmin()]
        return shocks

    chances, invested = _ruin_by_date(guard, 1, worst_row)
    steps = invested.sum(0)  # no other step's row matters
    return RuinedPaths(None, -math.log(len(market.rows)) * steps.double(), chances, invested)


def _ruin_by_date(
    guard: GuardedPolicy, paths: int, shocks: Callable[[TrialDate], Tensor]
) -> tuple[Tensor, Tensor]:
    invested = []
    problem, life = guard.problem, life_of(guard.problem)
    chances = torch.zeros(2, problem.steps + 1, paths, dtype=torch.float64)
    counted, saved = torch.ones(2, paths, dtype=torch.bool)

    def resolved(state: Arguments) -> Arguments:
        """A path whose wealth is lost in rounding shows nothing from there on."""
        least = least_resolved_wealth(problem, state)
        lost = saved & (state.wealth < least)
        counted[lost] = False
        return state._replace(wealth=least.where(lost, state.wealth))

    with guard.in_remote_states():
        for market, state, answer, _ in follow(guard, paths, shocks, resolved):
            choice, step = choice_of(problem, state, answer), market.step
            starving, saved = counted & (choice.spending == 0), choice.savings > 0
            chances[0, step, starving] = float(life.alive[step])
            counted[starving] = False
            invested.append(counted & saved)
            if life.bequest_weights[step + 1] and not life.bequest_cushion:
                dying = float(life.alive[step] - life.alive[step + 1])
                chances[1, step + 1, counted & ~saved] = dying
    return chances, torch.stack(invested)


def _likeliest_drift(shocks: ImportanceShocks, found: RuinedPaths) -> Tensor:
    """The mean shocks given ruin. No few paths may decide it, so the largest weights are cut."""
    logs = found.log_terms
    largest = logs.topk(min(_FITTED_PATHS, int(logs.isfinite().sum()))).values
    shares = logs.clamp(max=largest[-1]).softmax(0)
    _, noises = shocks.stream(*shocks.mixture.drifts.shape[1:])
    return torch.stack([(shares * met) @ z for met, z in zip(found.invested, noises, strict=True)])


def _record(problem: Problem, rounds: list[RuinedPaths]) -> Ruin:
    last, dates = rounds[-1], life_of(problem).dates
    terms = last.log_terms.exp()
    ruined = last.log_terms.isfinite()
    by_cause = last.chances @ last.log_weights.where(ruined, -math.inf).softmax(0)
    by_date = by_cause.sum(0).cumsum(0)
    earliest = min(int(found.chances.sum((0, 2)).nonzero()[0]) for found in rounds)
    certain = last.shocks is not None and bool(last.chances.sum((0, 1)).min() > 1 - 1e-12)
    error = terms[0] if last.shocks is None else terms.std(correction=0) / len(terms) ** 0.5
    return Ruin(
        chance=1.0 if certain else float(terms.mean().clamp(1e-300, 1)),
        standard_error=0.0 if certain else float(error),
        earliest_age=float(dates[earliest]),
        median_age=float(dates[int((by_date < by_date[-1] / 2).sum())]),
        cause=(SPENDING, BEQUEST)[int(by_cause.sum(1).argmax())],
    )


def ruinous_loss_bp(problem: Problem) -> Bracket:
    return Bracket(1e4 * _LOG_LOSS_OF_RUIN / problem.horizon, None)


def ruin_sentence(ruin: Ruin, problem: Problem) -> str:
    noun = "year" if problem.age is None else "age"
    what = "to live on" if ruin.cause == SPENDING else "for a bequest that has no cushion"
    when = f"at {noun} {ruin.median_age:g}"
    if ruin.earliest_age < ruin.median_age:
        when = f"typically {when}, and as early as {noun} {ruin.earliest_age:g}"
    # An estimate that rests on one path may be far too low.
    measured = ruin.standard_error < _ONE_PATH * ruin.chance
    chance = _in_words(ruin.chance) if measured else "too small to measure"
    return (
        f"{RUINED}: it can leave nothing {what}. The chance is {chance}, {when}. Having nothing is "
        "infinitely bad in this model, so any chance of it outweighs all else."
    )


def _in_words(chance: float) -> str:
    if chance < 1e-9:
        return "under 1 in a billion"
    if chance < 1e-3:
        return f"about 1 in {float(f'{1 / chance:.1g}'):,.0f}"
    return f"about {float(f'{100 * chance:.2g}'):g}%"
