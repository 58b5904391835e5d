"""New networks, scaled to their problem by a pilot run on step 0 of the training bank."""

import math

import numpy as np
import torch

from lightning_modules.costs.losses import hedged_log_wealth
from lightning_modules.costs.paths import simulate
from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import Failure
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.kinds.costs.policy import TradingPolicy, relative_durations
from samegrid.kinds.costs.ranges import ranges_in
from samegrid.kinds.costs.risk import inside_risk
from samegrid.model.problem import Problem
from samegrid.model.state import State
from samegrid.qp.projection import nearest

_PILOT_PATHS, _PILOT_ROWS = 128, 200_000
_TYPICAL_MOBILITY = 0.15  # π (1 - π)
# A barrier that is watched only at dates acts as if it lay this many deviations further out.
_OVERSHOOT = 0.58


@torch.no_grad()
def starting_dual(problem: Problem, width: int, depth: int, seed: int) -> TradingDual:
    """A companion that keeps the no-trade bands of small costs, and ramps to match."""
    rows = problem.steps * (len(problem.market.assets) + 1)
    pilot = Shocks(seed, Bank.TRAINING, 0, 0, min(_PILOT_PATHS, max(8, _PILOT_ROWS // rows)))
    dual = TradingDual(problem, width, depth)
    generator = torch.Generator().manual_seed(
        int(np.random.SeedSequence(seed).generate_state(1)[0])
    )
    for network in (dual, dual.perceptron, dual.companion.perceptron):
        network.initialise(generator)
    features = _market_alone(problem, pilot)
    if not all(
        part.isfinite().all() for part in (features.predictors, features.flow(features.trend))
    ):
        raise Failure("the market's paths overflow. Check the units and the mean reversion.")
    _scale_policy(dual.companion, features)
    covariance = features.coefficients.covariance.reshape(-1, *features.hessian.shape[-2:]).mean(0)
    values, vectors = torch.linalg.eigh(covariance)
    dual.factors.copy_((vectors * values.sqrt()).T.flip(0)[: len(dual.factors)])

    paths = simulate(dual.companion, [pilot])
    flat = paths.flat()
    dual.companion.typical.copy_(flat.weights.mean(0))  # the untrained policy does not read them
    proposal = dual.propose(MarketFeatures.of(problem, flat.time, flat.predictors), flat.decision)
    dual.value_unit.fill_(hedged_log_wealth(proposal, paths).std() / math.sqrt(problem.steps))
    return dual


def _market_alone(problem: Problem, pilot: Shocks) -> MarketFeatures:
    states, assets = [State.today(problem, pilot.count)], len(problem.market.assets)
    for noise in pilot.stream(problem.steps - 1, assets + len(problem.market.predictors))[1]:
        states.append(states[-1].after(noise[:, :assets], noise[:, assets:]))
    time = torch.cat([state.time for state in states])
    return MarketFeatures.of(problem, time, torch.cat([state.predictors for state in states]))


def _scale_policy(policy: TradingPolicy, features: MarketFeatures) -> None:
    problem, h, predictors = policy.problem, policy.problem.step_length, features.predictors
    if predictors.shape[1]:
        spread = predictors.std(0)
        policy.centre.copy_(predictors.mean(0))
        policy.spread.copy_(torch.where(spread > 1e-10 * policy.centre.abs(), spread, 1.0))
    assets, costs = len(problem.market.assets), policy.costs(predictors).half
    stiffness = features.hessian.diagonal(dim1=-2, dim2=-1).reshape(-1, assets).mean(0)
    # A flow that diffuses with the variance v is left alone within (3 c v / 2)^(1/3) of zero.
    variance = features.responses.square().sum(0).mean(0) / h
    variance += _TYPICAL_MOBILITY**2 * stiffness**3 / problem.risk_aversion
    band = (1.5 * costs * variance) ** (1 / 3)
    band = (band - _OVERSHOOT * (h * variance).sqrt()).maximum(band / 2).minimum(costs / h)
    policy.bands.copy_(band)
    policy.least_unit.fill_(0.02 * stiffness.mean())
    typical = costs / relative_durations(policy.costs(costs))
    policy.holding_time.fill_((typical.sum() / band.sum()).nan_to_num(h).clamp(min=h))
    interior = policy.interior.view(len(problem.periods), -1)
    for period, steps in enumerate(problem.periods):
        ranges = ranges_in(problem, period, predictors.device)
        middle = (ranges.lower + ranges.upper.clamp(max=1))[None, :assets] / 2
        time = predictors.new_full((1,), problem.time(steps[0]))
        inside = nearest(problem, time, problem.start(1), middle / assets**0.5)
        inside = inside_risk(problem, steps[0], inside)
        interior[period] = ranges.levels(inside)[0].clamp(ranges.lower, ranges.upper)
