"""One round of training: paths under the present network, and what it should say along them."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.jobs import progress
from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.deflator import LifeDeflator, real_chances
from samegrid.kinds.cash_flows.household import Household, relative_return
from samegrid.kinds.cash_flows.network import LifeEstimates, LifeNetwork
from samegrid.kinds.cash_flows.prospects import tangent_utility
from samegrid.kinds.cash_flows.reference_law import StepFan
from samegrid.kinds.cash_flows.transition import shock_count
from samegrid.model.market import apply, dot
from samegrid.model.state import State, StepShocks

_FINENESS = 1
_CARRIED = 0.9  # a year, of the next date's own correction
_LARGEST_CORRECTION = 1.0
_OTHER_WEALTH_SPREAD = 1.5
_WIDER_PAY_NOISE = 1.6  # spending is most curved after a bad year, which is otherwise rare
_NUDGE = 0.01


class Examples(NamedTuple):
    """States, and what the network should say at them. Each entry starts (dates, paths)."""

    step: Tensor
    cash: Tensor
    wage: Tensor
    predictors: Tensor
    savings: Tensor
    exposure: Tensor  # Aᵀπ
    log_level: Tensor
    log_equivalent: Tensor
    log_level_unsaved: Tensor
    slope: Tensor
    sharpe_change: Tensor  # the Sharpe ratios under the deflator, less the real ones
    price_shift: Tensor
    value_shift: Tensor


class _Date(NamedTuple):
    examples: Examples  # before any correction is carried back
    estimates: LifeEstimates
    log_level: Tensor
    most: Tensor  # the log of the most spending
    alive_share: Tensor  # of the price of the next date's wealth
    value_share: Tensor  # of the next dates, in the utility to come
    continues: Tensor  # whether the path came from the date before


@torch.no_grad()
def round_of_examples(network: LifeNetwork, shocks: Shocks) -> Examples:
    """A quarter of the paths follow the real law, and the rest go where the utility is carried.

    Half are given another wealth at some date, so that the policy is sensible there too.
    """
    problem = network.problem
    lots, noises = shocks.stream(problem.steps + 1, shock_count(problem))
    size, when = next(noises)[:, :2].T
    moved, restarted = lots >= 0.25, (8 * lots).frac() < 0.5
    restart = (problem.steps * (1.5 * torch.special.ndtr(when) - 0.5)).long().clamp(min=0)
    state = State.today(problem, shocks.count, shocks.device)
    household, guess, dates = Household.starting_at(state), None, []
    for noise in noises:
        restarts = restarted & (restart == state.step)
        other = _usual_wealth(state, household) * (_OTHER_WEALTH_SPREAD * size).exp()
        household = household._replace(wealth=torch.where(restarts, other, household.wealth))
        step = LifeDeflator.of(network, state, household, guess=guess)
        drawn = noise + moved[:, None] * step.value_shift
        drawn[:, -1] *= _WIDER_PAY_NOISE
        dates.append(_measured(step, drawn, ~restarts))
        progress.simulated(*noise.shape)
        moves = StepShocks.of(drawn, len(problem.market.assets))
        household = household.after(state, step.advice.choice, moves)
        state, guess = state.after(*moves), step.advice.solution.active
    return _carried_back(network, dates)


def _usual_wealth(state: State, household: Household) -> Tensor:
    later = annuities_of(state.problem, state.time.device).later_income(state.step, household.wage)
    return household.cash(state.problem.step_length) + 0.1 * later


def _measured(step: LifeDeflator, shocks: Tensor, continues: Tensor) -> _Date:
    """What the next date implies for this one, if the network is right about the next."""
    state, advice, law, network = step.state, step.advice, step.law, step.network
    problem, now, choice = state.problem, state.coefficients, step.advice.choice
    h, gamma, assets = problem.step_length, problem.risk_aversion, len(problem.market.assets)
    table, utility = annuities_of(problem, shocks.device), problem.utility
    log_price, tilted, slope, alive_share, value, price_shift, value_shift = step.over_fans(
        shocks, _FINENESS, partial(_means, step)
    )
    excess = h * law.prices.distortion + tilted
    log_price += (law.cash_return * (1 + dot(choice.weights, excess)).clamp(min=0.01)).log()
    log_euler = step.log_unit + (table.log_price_weight[state.step] - log_price) / gamma

    weight = float(network.life.spending_weights[state.step] / network.life.total_weight)
    wanted = advice.log_level if network.ends_at(state.step) else advice.estimates.log_level
    levels = advice.log_level - step.log_unit, wanted - step.log_unit
    whole = value + weight * tangent_utility(utility, *levels)
    remaining = table.remaining_weight[state.step]
    cash = step.household.cash(h)
    examples = Examples(
        step=torch.full_like(cash, state.step, dtype=torch.long),
        cash=cash,
        wage=step.household.wage,
        predictors=state.predictors,
        savings=choice.savings,
        exposure=apply(now.loadings.mT, choice.weights),
        log_level=log_euler,
        log_equivalent=step.log_unit + utility.log_equivalent(whole / remaining),
        log_level_unsaved=log_euler,
        slope=slope,
        sharpe_change=problem.market.solve_loadings(now, excess / h - now.premium),
        price_shift=(law.shift + price_shift)[:, assets:],
        value_shift=value_shift,
    )
    if network.ends_at(state.step):  # there is nothing to learn of a next date
        examples = examples._replace(
            log_level=advice.log_level,
            log_level_unsaved=advice.estimates.log_level_unsaved,
            slope=1 / cash,
            sharpe_change=torch.zeros_like(excess),
            price_shift=torch.zeros_like(examples.price_shift),
        )
    most = network.most_spending(state.step, cash, step.household.wage).log()
    value_share = torch.ones_like(value) - weight / remaining if utility.myopic else value / whole
    return _Date(
        examples, advice.estimates, advice.log_level, most, alive_share, value_share, continues
    )


def _means(step: LifeDeflator, part: StepFan) -> tuple[Tensor, ...]:
    """Means over the fan. Each is taken as a change from a known one, which removes most noise."""
    problem, fan, each = step.state.problem, part.fan, step.households(part)
    prospects, real = step.prospects(part, each), real_chances(part)
    log_priced = fan.chances.log() - part.log_density + prospects.log_price  # nearly flat under Q
    priced = log_priced.softmax(1)
    valued = (
        real
        if problem.utility.myopic
        else part.fan._replace(chances=real).normalised((-prospects.value).log()) * real
    )

    nudge = _NUDGE * each.cash(problem.step_length).clamp(min=1e-3 * math.exp(step.log_unit))
    richer = step.prospects(part, each._replace(wealth=each.wealth + nudge))
    slopes = (prospects.log_price - richer.log_price) / (problem.risk_aversion * nudge)
    growth = relative_return(step.advice.choice.weights[part.paths], fan.returns)

    return (
        log_priced.logsumexp(1),
        apply(fan.returns, priced - fan.chances),
        (priced * growth.square() * slopes).sum(1).div((priced * growth).sum(1)).clamp(min=0)
        * step.law.cash_return[part.paths],
        (priced * prospects.log_odds_alive.sigmoid()).sum(1),
        dot(real, prospects.value) / dot(real, part.likelihood_ratio(step.value_shift[part.paths])),
        part.shock_change(priced - fan.chances),
        part.shock_change(valued - real),
    )


def _carried_back(network: LifeNetwork, dates: list[_Date]) -> Examples:
    """Newton's step for spending at each date, allowing for the step at the next one."""
    h, corrected = network.problem.step_length, []
    carried = _CARRIED ** min(h, 1.0)
    level_change = value_change = torch.zeros_like(dates[0].log_level)
    for date in reversed(dates):
        own, said = date.examples, date.estimates
        log_euler = own.log_level + carried * date.alive_share * level_change
        spent = h * network.life.spends * date.log_level.exp()
        change = (log_euler - date.log_level) / (1 + spent * own.slope)
        log_level = _near(said.log_level, date.log_level + change)
        later = carried * date.value_share * date.alive_share * value_change
        log_equivalent = _near(said.log_equivalent, own.log_equivalent + later)
        unsaved = own.log_level_unsaved + log_euler - own.log_level
        corrected.append(
            own._replace(
                log_level=log_level, log_equivalent=log_equivalent, log_level_unsaved=unsaved
            )
        )
        level_change = date.continues * (log_level.minimum(date.most) - date.log_level)
        value_change = date.continues * (log_equivalent - said.log_equivalent)
    return Examples(*(torch.stack(column[::-1]) for column in zip(*corrected, strict=True)))


def _near(present: Tensor, target: Tensor) -> Tensor:
    return present + (target - present).nan_to_num(0.0).clamp(
        -_LARGEST_CORRECTION, _LARGEST_CORRECTION
    )
