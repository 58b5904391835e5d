"""How far the network is from a round's examples, roughly in units of the residual."""

import torch
from torch import Tensor

from lightning_modules.cash_flows.targets import Examples
from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.network import LifeNetwork

_LEVEL, _UNSAVED, _EQUIVALENT, _SLOPE, _SHIFTS = 0.3, 0.1, 3.0, 0.003, 0.05
_LEAST_DATE_WEIGHT = 0.05
_LINEAR_BEYOND = 0.03


def regression_losses(network: LifeNetwork, examples: Examples) -> Tensor:
    """One loss for each state of a flat batch."""
    problem, own = network.problem, examples
    h, gamma = problem.step_length, problem.risk_aversion
    said = network.estimates(own.step, own.cash, own.wage, own.predictors, torch.float32)
    said = network.given_savings(
        said, own.step, own.savings, own.wage, own.predictors, torch.float32
    )
    sharpe_change = said.hedge - network.aversion(said, own.savings)[:, None] * own.exposure
    slope_gap = ((own.slope + 1e-300).log() - said.log_slope).clamp(-2, 2)
    shift_gaps = torch.cat(
        [said.price_shift - own.price_shift, said.value_shift - own.value_shift], 1
    )

    # Where the cash binds by far, it matters little by how much.
    log_cash = (own.cash / h).log()
    margin = (said.log_level.detach().minimum(own.log_level) - log_cash).clamp(min=0)
    relevance = 1 / (1 + network.life.spends * 50 * margin) ** 2
    squares = (
        _LEVEL * relevance * (gamma * (said.log_level - own.log_level)).square()
        + _UNSAVED
        * (own.savings == 0)
        * (gamma * (said.log_level_unsaved - own.log_level_unsaved)).square()
        + _EQUIVALENT * (said.log_equivalent - own.log_equivalent).square()
        + (sharpe_change - own.sharpe_change).square().sum(1)
        + _SLOPE * slope_gap.square()
        + _SHIFTS / h * shift_gaps.square().sum(1)
    )
    remaining = annuities_of(problem, own.cash.device).remaining_weight[own.step]
    robust = 2 * _LINEAR_BEYOND * ((squares + _LINEAR_BEYOND**2).sqrt() - _LINEAR_BEYOND)
    return (remaining.sqrt() + _LEAST_DATE_WEIGHT) * robust
