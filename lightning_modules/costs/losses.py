"""What training minimises. Each function takes all dates in one batch and gives a figure a path."""

import torch
from torch import Tensor

from lightning_modules.costs.paths import Paths
from lightning_modules.costs.spreads import NextSpread, spreads_along
from samegrid.kinds.costs.proposal import Proposal
from samegrid.kinds.costs.ranges import Ranges
from samegrid.model.market import apply, dot

_TRACE = 0.7
_LEAK = 0.02
_ROUNDS = 14


def hedged_log_wealth(proposal: Proposal, paths: Paths) -> Tensor:
    """Final log wealth less what the value's moves explain; constant if the hedge is right."""
    shocks, move = paths.shocks.flatten(0, 1).float(), proposal.value_move
    explained = (move.linear(shocks) + move.noise(shocks)).view_as(paths.time)
    return (paths.log_growth - explained).sum(0)


def improvement_losses(proposal: Proposal, paths: Paths) -> tuple[Tensor, Tensor]:
    """Policy iteration on marginal values. Returns the ramps' error, and the companion's loss.

    The ramps forecast the next date's spread. With that forecast, each trade is reviewed: the
    review gives today's spread, and a better trade for the companion to imitate.
    """
    ramps, shape = proposal.ramps, paths.weights.shape
    forecast = proposal.next_spread.detach() + 0.3 * ramps.half.detach() * proposal.bias
    levels, spread = proposal.review(forecast.detach())
    arguments = ramps.arguments(proposal.coordinates(paths.shocks.flatten(0, 1).float()))
    spread, costs = spread.view(shape), proposal.companion.costs(spread)
    misses = spread[1:] - ramps.spread(arguments).view(shape)[:-1]
    # A ramp that is clipped where it should not be is still drawn back.
    beyond = (ramps.shares * ramps.half).detach() * torch.nn.functional.softshrink(arguments, 1.0)
    stuck = (-2 * _LEAK * misses.detach() * beyond.view(-1, *shape)[:, :-1]).relu().sum(0)
    # The ramp less its mean is a control for the forecast's error.
    errors = misses.detach() + (proposal.next_spread.detach() - forecast).view(shape)[:-1]
    with torch.no_grad():
        # While an asset is left alone, later errors are part of this one.
        trace = _TRACE ** (1 / proposal.durations.clamp(min=1))
        carried, later = trace * costs.inside(spread[1:]), torch.zeros_like(errors)
        passed = carried[:-1] * errors[1:]
        for date in range(len(errors) - 2, -1, -1):
            torch.addcmul(passed[date], carried[date], later[date + 1], out=later[date])
    # About what such errors would add to the residual.
    stiffness = proposal.features.hessian.diagonal(dim1=-2, dim2=-1)
    stiffness = stiffness if stiffness.ndim == 1 else stiffness.view(shape)[:-1]
    stiffness = stiffness * proposal.durations
    time = proposal.companion.holding_time.clamp(max=proposal.features.problem.horizon)
    error = ((misses.square() + stuck + (errors + later).square()) / stiffness).sum((0, 2)) / (
        2 * time
    )
    return error, _imitation(proposal, levels).view_as(paths.time).sum(0)


def _imitation(proposal: Proposal, better: Tensor) -> Tensor:
    """The program's objective at its own solution less that at ``better``, a Fenchel-Young loss.

    Its gradient needs no derivative of the solution, and does not vanish inside a no-trade band.
    """
    companion, decision, ranges = proposal.companion, proposal.decision, proposal.ranges
    terms = companion.terms(proposal.features, decision.holdings)
    n, holdings, hessian = ranges.assets, proposal.inflated_holdings, proposal.features.hessian
    held = ranges.levels(holdings)
    with torch.no_grad():
        # The paths are a few steps old, so the trades are brought up to date.
        kink = held.clamp(ranges.lower, ranges.upper)
        own = Ranges(ranges.groups, kink.minimum(terms.floors), kink.maximum(terms.ceilings))
        start, rounds = (ranges.levels(decision.weights), decision.prices), _ROUNDS if n > 1 else 8
        levels, prices, _ = proposal.cuts.split(
            own, hessian, terms.aim, rounds, holdings, terms.penalties, start
        )
        threshold = torch.nn.functional.pad(1.001 * terms.penalties, (0, len(ranges.groups)))
    weights, move = levels[:, :n], better - levels
    # Where a stop and not the premium holds a level back, the stop should move.
    up, down = prices > threshold + 1e-6, prices < -threshold - 1e-6
    blocked = ((up & (move > 0)) | (down & (move < 0)))[:, :n]
    at_ceiling = up & ((move > 0) | (levels > held + 1e-6))
    at_floor = down & ((move < 0) | (levels < held - 1e-6))
    free_move = move[:, :n] * ~blocked
    further = (weights + free_move - holdings).abs() - (weights - holdings).abs()
    stiffness = hessian.diagonal(dim1=-2, dim2=-1).mean(-1)
    stops = dot(move, terms.ceilings * at_ceiling + terms.floors * at_floor)
    loss = dot(further, terms.penalties) - dot(free_move, terms.aim) - stiffness * stops
    return loss * proposal.features.left.minimum(companion.holding_time.float())[:, 0]


def decrements(proposal: Proposal, paths: Paths) -> Tensor:
    """What the spread adds to the residual: through the companion's trades, and through the price
    of risk and the multipliers. The gradient passes through the spread's own recursion."""
    ramps, (dates, count, _) = proposal.ramps, paths.weights.shape
    arguments = ramps.arguments(proposal.coordinates(paths.shocks.flatten(0, 1).float()))
    first = proposal.review(proposal.next_spread.detach(), slice(count))[1]
    correction, costs = proposal.spread_correction, proposal.companion.costs(first)
    # Inside its band the first spread moves with the gain.
    gain = correction.gain[:count]
    first = first + (gain - gain.detach()) * costs.inside(first)
    heights = ramps.half * ramps.shares
    shocked = NextSpread(arguments.transpose(0, 1), heights.transpose(0, 1), ramps.middle)
    spread = spreads_along(first, correction, shocked)
    shift, change = correction.answer(spread)
    amounts = paths.amounts.flatten(0, 1).float()
    wasted = (costs.paid(amounts) - spread * amounts).sum(1)
    prices = proposal.group_prices + change
    gain = proposal.gain(ramps.middle + ramps.half * ramps.mean(shift)[0])
    gain = gain - spread * (1 + dot(prices, proposal.groups.levels).detach()[:, None])
    missed = _missed_gain(proposal, gain, prices.detach())
    return (wasted + missed).view(dates, count).sum(0)


def _missed_gain(proposal: Proposal, gain: Tensor, group_prices: Tensor) -> Tensor:
    """What an investor who traded freely at the shadow prices would gain over the companion.

    By the envelope theorem no derivative passes through the program.
    """
    ranges, hessian, weights = proposal.ranges, proposal.features.hessian, proposal.decision.weights
    h, n, held = proposal.features.problem.step_length, ranges.assets, ranges.levels(weights)
    with torch.no_grad():
        prices = torch.zeros_like(held[:, n:]).scatter_(1, proposal.groups.index, group_prices)
        on_risk = group_prices[:, proposal.groups.index.shape[1] :, None] * proposal.cuts.rows
        prices = torch.cat([gain - prices @ ranges.groups - on_risk.sum(1), prices], dim=1) / h
        linear, rounds = apply(hessian, weights) + gain / h, _ROUNDS if n > 1 else 8
        levels, prices, charge = proposal.cuts.split(
            ranges, hessian, linear, rounds, None, None, (held, prices)
        )
        move = levels[:, :n] - weights
        excess = charge + dot(prices[:, n:], levels[:, :n] @ ranges.groups.T - levels[:, n:])
    return dot(gain, move) - h * (0.5 * dot(move, apply(hessian, move)) + excess)
