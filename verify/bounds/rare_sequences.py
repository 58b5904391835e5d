"""What a policy loses on sequences of regimes or rows that a sample seldom meets.

Every regime and row may be met often, while a long spell or a second crash is not, and carries the
loss. Proof: docs/markets.md, "Rare sequences".
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.following import follow
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.scenario_market import ScenarioMarket
from verify.bounds.tilted_chain import Chain, tilted_sequences

_FEWEST_MEETINGS = 20
_STREAM, _PATHS = 3, 16
_LARGEST_LOG = 300.0
_FALLS = 0.75, 0.5, 0.25  # the shares of the usual wealth that are left
_MORE_WEIGHT = 1e-3


def unseen_shares(
    problem: Problem,
    companion: AnyPolicy,
    policies: Sequence[AnyPolicy],
    shocks: Shocks,
    reads_state: bool = False,
) -> list[float]:
    """What ``shocks`` may miss of the companion's ``X̂^(1-γ)``, and then of each policy's residual
    beside it. Each is a share of the mean ``X^(1-γ)`` that they show. A rule that
    ``reads_state`` may buy after a fall, and gets the largest share of what it then holds."""
    market = problem.market
    if not isinstance(market, RegimeMarket | ScenarioMarket) or problem.utility.myopic:
        return [0.0] * (1 + len(policies))
    if isinstance(market, RegimeMarket):
        start = np.array([market.document["start"][name] for name in market.names])
        chain = Chain(start, market.switches)
    else:
        equal = np.full(len(market.rows), 1 / len(market.rows))
        chain = Chain(equal, equal[None])
    few = Shocks(shocks.seed, Bank.STATES, _STREAM, 0, _PATHS, shocks.device)
    companions, power = _mean_weights(problem, companion, few), problem.utility.weight_power

    def share(weights: Array) -> float:
        own, budget, best = factors = _log_factors(problem, weights, companions)
        tilts = np.stack([0 * own, own / 2, own, 1.5 * own, budget, 2 * budget])
        outcomes, chances = tilted_sequences(chain, tilts, np.random.default_rng(shocks.seed))
        dates = np.arange(problem.steps)[:, None]
        utility, budget, best = _over_payouts(problem, factors[:, dates, outcomes], chances)
        residual = ((best - utility) / power + budget - best).clip(min=0)
        values = utility if weights is companions else residual
        density = np.ones_like(chances)  # of the test bank's law, over the real one
        if isinstance(market, ScenarioMarket):
            ratios = (_shift_ratio(problem, market, w, outcomes) for w in (companions, weights))
            density = (1 + next(ratios) + next(ratios) / max(len(policies), 1)) / 4
        seen = seen_part(values, chances, density, shocks.count)
        shown = utility * np.divide(seen, values, out=np.ones_like(seen), where=values > 0)
        return float(chances @ (values - seen) / max(chances @ shown, 1e-300))

    def largest_share(policy: AnyPolicy) -> float:
        held = [_mean_weights(problem, policy, few)]
        for left in _FALLS if reads_state else ():
            fallen = _mean_weights(problem, policy, few, left)
            if all((fallen > earlier + _MORE_WEIGHT).any() for earlier in held):
                held.append(fallen)
        return max(map(share, held))

    return [share(companions), *map(largest_share, policies)]


def seen_part(values: Array, chances: Array, density: Array, paths: int) -> Array:
    """``values``, cut off at the largest weighted size that enough of the ``paths`` reach."""
    order = np.argsort(-values / density)
    meetings = paths * (chances * density)[order].cumsum()
    last = order[min(int(meetings.searchsorted(_FEWEST_MEETINGS)), len(order) - 1)]
    return np.minimum(values, values[last] / density[last] * density)


def _mean_weights(problem: Problem, policy: AnyPolicy, few: Shocks, left: float = 1.0) -> Array:
    """(dates, 1, n), or for each regime those held once it has been seen, (dates, S, n). Income to
    come counts as cash. The policy is shown the share ``left`` of each path's wealth."""
    market, means = problem.market, []
    for step in follow(problem, policy, few):
        time, wealth, predictors, *rest = step.arguments
        assert isinstance(step.action, Choice) and isinstance(step.after, Household)
        later = annuities_of(problem, few.device).later_income(step.state.step, step.after.wage)
        savings = left * step.action.savings
        at_risk = (savings / (savings + later)).nan_to_num(0.0)
        beliefs = [predictors]
        if isinstance(market, RegimeMarket):
            beliefs = [predictors.clone() for _ in market.names]
            for believed, chances in zip(beliefs, market.switches[:, 1:], strict=True):
                believed[:, market.signal_count :] = predictors.new_tensor(chances)
        held = [step.action.weights]
        if isinstance(market, RegimeMarket) or left < 1:
            answers = (policy(time, left * wealth, believed, *rest) for believed in beliefs)
            held = [answer if isinstance(answer, Tensor) else answer[1] for answer in answers]
        means.append((at_risk[:, None] * torch.stack(held)).mean(1))
    return torch.stack(means).cpu().numpy()


def _log_factors(problem: Problem, weights: Array, companions: Array) -> Array:
    """The logs of a step's factors on ``X^(1-γ)``, ``X̂^(-γ) X`` and ``X̂^(1-γ)``, (3, dates, S)."""
    market, aversion = problem.market, problem.risk_aversion
    powers = (1 - aversion, 0.0), (1.0, -aversion), (0.0, 1 - aversion)
    if isinstance(market, ScenarioMarket):
        excess = np.expm1(market.rows).T
        own, best = (np.log((1 + w[:, 0] @ excess).clip(min=1e-12)) for w in (weights, companions))
        return np.stack([a * own + b * best for a, b in powers])
    assert isinstance(market, RegimeMarket)
    premium = np.stack([regime.premium for regime in market.regimes])
    loadings = np.stack([regime.loadings for regime in market.regimes])

    def variance(held: Array) -> Array:
        return np.square(np.einsum("dsi,sij->dsj", held, loadings)).sum(2)

    own, best = ((w * premium).sum(2) - variance(w) / 2 for w in (weights, companions))
    logs = [a * own + b * best + variance(a * weights + b * companions) / 2 for a, b in powers]
    return problem.step_length * np.stack(logs)


def _over_payouts(problem: Problem, log_factors: Array, chances: Array) -> Array:
    """Products up to each later date, (3, N), summed by its weight in the utility. The companion's
    have the mean 1 at each date."""
    logs, life = log_factors.cumsum(1), problem.life
    logs -= logsumexp(logs[2], axis=1, b=chances)[:, None]
    products = np.exp(logs.clip(max=_LARGEST_LOG))
    if life is None:
        return products[:, -1]
    weights = life.spending_weights + life.bequest_weights
    return (weights[0] + weights[1:] @ products) / weights.sum()


def _shift_ratio(
    problem: Problem, market: ScenarioMarket, weights: Array, rows: np.ndarray
) -> Array:
    """The likelihood ratio of the sampling law that follows the utility of these weights."""
    table = market.table(torch.device("cpu"))
    size = problem.utility.weight_power * math.sqrt(problem.step_length)
    shifts = size * weights @ table.loadings.numpy()[:, 0]
    logs = (shifts * (table.mean_shocks.numpy()[rows] - shifts / 2)).sum(0)
    return np.exp(logs.clip(max=_LARGEST_LOG))
