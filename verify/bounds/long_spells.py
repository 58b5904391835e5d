"""What a policy loses in spells of one regime that last longer than a sample sees.

A spell's chance falls geometrically with its length, and its harm may grow as fast.
Proof: docs/markets.md, "Long spells".
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.protocols import AnyPolicy
from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.following import follow
from samegrid.model.constraints import Array
from samegrid.model.problem import Problem
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.state import Position

_FEWEST_MEETINGS = 30
_STREAM, _PATHS = 3, 16
_LARGEST_LOG = 300.0


def unseen_spell_shares(
    problem: Problem, companion: AnyPolicy, policies: Sequence[AnyPolicy], shocks: Shocks
) -> list[float]:
    """What each policy's residual may miss on ``shocks``, over the ``X^(1-γ)`` that they show."""
    market = problem.market
    if not isinstance(market, RegimeMarket) or problem.utility.myopic or not policies:
        return [0.0] * len(policies)
    start = np.array([market.document["start"][name] for name in market.names])
    lengths = _unseen_lengths(start, market.switches, problem.steps, shocks.count)
    if not lengths:
        return [0.0] * len(policies)
    few = Shocks(shocks.seed, Bank.STATES, _STREAM, 0, _PATHS, shocks.device)
    companions = _log_factors(problem, market, companion, few)

    def share(own: Array) -> float:
        total = 0.0
        for regime, length in lengths.items():
            milder = own.copy()
            milder[:, regime] = np.minimum(own, companions)[:, regime]
            short, long = _by_spell(start, market.switches, own, regime, length)
            shared = _by_spell(start, market.switches, milder, regime, length)[1]
            total += math.exp(min(long - short, _LARGEST_LOG)) * -math.expm1(shared - long)
        return total / -problem.utility.weight_power

    return [share(_log_factors(problem, market, policy, few)) for policy in policies]


def _unseen_lengths(start: Array, switches: Array, steps: int, paths: int) -> dict[int, int]:
    """By regime, the shortest spell that can happen and that too few paths meet."""
    chances = np.array([start @ np.linalg.matrix_power(switches, step) for step in range(steps)])
    staying = switches.diagonal()
    entering = np.vstack([start, chances[:-1] @ (switches - np.diag(staying))])
    spells = entering.cumsum(0)[::-1] * staying ** np.arange(steps)[:, None]
    unseen = (spells > 0) & (paths * spells < _FEWEST_MEETINGS)
    return {regime: 1 + int(own.argmax()) for regime, own in enumerate(unseen.T) if own.any()}


def _log_factors(problem: Problem, market: RegimeMarket, policy: AnyPolicy, few: Shocks) -> Array:
    """The log of a step's factor on ``X^(1-γ)``, (dates, regimes), with the mean exposure that
    the policy takes once it has seen that regime. Income to come counts as cash."""
    rows, factors = torch.tensor(market.switches, device=few.device), []
    for step in follow(problem, policy, few):
        state, (time, wealth, predictors, *rest) = step.state, step.arguments
        assert isinstance(step.action, Choice) and isinstance(step.after, Household)
        later = annuities_of(problem, few.device).later_income(state.step, step.after.wage)
        at_risk = (step.action.savings / (step.action.savings + later)).nan_to_num(0.0)
        signals, growth = predictors[:, : market.signal_count], []
        for regime, chances in zip(market.regimes, rows, strict=True):
            believed = torch.cat([signals, chances[1:].expand(few.count, -1)], dim=1)
            answer = policy(time, wealth, believed, *rest)
            weights = answer if isinstance(answer, Tensor) else answer[1]
            now = regime.coefficients(time, signals)
            held = Position.of(at_risk[:, None] * weights, now)
            growth.append(float(held.static_growth(now, problem.risk_aversion).mean()))
        factors.append(growth)
    return problem.utility.weight_power * problem.step_length * np.array(factors)


def _by_spell(
    start: Array, switches: Array, log_factors: Array, regime: int, length: int
) -> tuple[float, float]:
    """The logs of the factors' expected product under the hidden chain: on the paths where
    ``regime`` never lasts ``length`` steps, and on the others."""
    with np.errstate(divide="ignore"):
        moves, short = np.log(switches), np.log(start)
    long, spells = np.full_like(short, -np.inf), np.full(length, -np.inf)  # by the spell's age
    others = moves.copy()
    others[regime, regime] = -np.inf
    for step, factor in enumerate(log_factors):
        if step:
            short = np.logaddexp.reduce(short[:, None] + others)
            long = np.logaddexp.reduce(long[:, None] + moves)
        spells = np.append(short[regime], spells[:-1] + moves[regime, regime]) + factor[regime]
        short, long = short + factor, long + factor
        short[regime] = np.logaddexp.reduce(spells[:-1], initial=-np.inf)
        long[regime] = np.logaddexp(long[regime], spells[-1])
    return float(np.logaddexp.reduce(short)), float(np.logaddexp.reduce(long))
