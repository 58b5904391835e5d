"""The simulator with costs, run under a sampling law that looks where the utility does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from samegrid.engine.banks import Shocks
from samegrid.engine.laws import gap_shares
from samegrid.kinds.costs.deflator import DeflatorStep, first_spread
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.hedge import ValueMove
from samegrid.kinds.costs.market_features import MarketFeatures
from samegrid.model.holdings import HeldPortfolio, Trade, cost_rates, trade
from samegrid.model.market import Coefficients, apply, dot
from samegrid.model.problem import Problem
from samegrid.model.state import State

HoldingsPolicy = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""``policy(time (N,), wealth (N,), predictors (N, d), holdings (N, n)) -> weights (N, n)``."""


@dataclass(frozen=True)
class Step:
    """One date on N paths. The lists have the companion first, and then the policies."""

    state: State
    deflator: DeflatorStep
    value_move: ValueMove
    trades: list[Trade]
    shocks: Tensor  # ξ = (z, w)
    log_discount: Tensor  # log H' - log H
    portfolios: list[HeldPortfolio]  # at the next date
    log_weight: Tensor  # the real law's density over the sampling law's, up to the next date

    @property
    def coefficients(self) -> Coefficients:
        return self.state.coefficients


def block_paths(problem: Problem, device: torch.device) -> int:
    """How many paths to walk at once: what suits a CPU's cache, or fills a GPU."""
    on_cpu = min(4096, max(128, 2**15 >> len(problem.market.assets).bit_length()))
    return on_cpu if device.type == "cpu" else 16 * on_cpu


def walk(
    dual: TradingDual,
    shocks: Shocks,
    policies: Sequence[HoldingsPolicy] = (),
    *,
    shifted: bool = True,
    narrow: bool = True,
) -> Iterator[Step]:
    """Run the dual, its companion and ``policies`` on the same paths, from today's holdings."""
    problem, state = dual.problem, State.today(dual.problem, shocks.count, shocks.device)
    assets, costs = len(problem.market.assets), cost_rates(problem, shocks.device)
    uniforms, noises = shocks.stream(problem.steps, assets + len(problem.market.predictors))
    mixture = _Mixture(problem, uniforms, len(policies))
    portfolios = [HeldPortfolio.starting_at(state)] * (1 + len(policies))
    for noise in noises:
        features = MarketFeatures.of(problem, state.time, state.predictors)
        decision = dual.companion.decide(features, portfolios[0].holdings)
        proposal = dual.propose(features, decision)
        if state.step == 0:
            spread = first_spread(state, proposal)
        deflator = DeflatorStep.of(state, proposal, spread, narrow)
        move = proposal.value_move.double(state.coefficients.loadings, problem.step_length)
        chosen = [decision.weights]
        for policy, portfolio in zip(policies, portfolios[1:], strict=True):
            chosen.append(policy(*portfolio.policy_arguments(state)))
        trades = [trade(w, own.holdings, costs) for w, own in zip(chosen, portfolios, strict=True)]
        drawn = mixture.draw(noise, move, chosen) if shifted else noise
        log_discount, spread = deflator.after(drawn)
        traded = drawn[:, :assets]
        portfolios = [
            own.after(state, t, traded) for own, t in zip(portfolios, trades, strict=True)
        ]
        yield Step(
            state, deflator, move, trades, drawn, log_discount, portfolios, mixture.log_weight
        )
        state = state.after(traded, drawn[:, assets:])


class _Mixture:
    """A quarter of the paths follow the real law, and a quarter the companion's utility. The rest
    are shifted further along a policy's gap to the companion. No weight exceeds 4."""

    def __init__(self, problem: Problem, uniforms: Tensor, policies: int) -> None:
        self.leans = uniforms.new_tensor(gap_shares(problem.utility)[1:])
        further = len(self.leans) * policies
        self.chances = uniforms.new_tensor([0.25, 0.25 if further else 0.75] + [0.5] * further)
        self.chances[2:] /= max(1, further)
        self.law = torch.bucketize(uniforms, self.chances.cumsum(0)[:-1], right=True)
        self.log_ratios = uniforms.new_zeros(len(self.chances), len(uniforms))
        self.log_weight = torch.zeros_like(uniforms)

    def draw(self, noise: Tensor, move: ValueMove, chosen: list[Tensor]) -> Tensor:
        tilt, untraded = move.tilt, noise.shape[1] - chosen[0].shape[1]
        means = [torch.zeros_like(tilt), tilt]
        for weights in chosen[1:]:
            gap = apply(move.loadings.mT, weights - chosen[0])
            means += [
                tilt + lean * torch.nn.functional.pad(gap, (0, untraded)) for lean in self.leans
            ]
        mean = torch.stack(means)
        shocks = noise + mean[self.law, torch.arange(len(noise), device=noise.device)]
        self.log_ratios = self.log_ratios + dot(mean, shocks - 0.5 * mean)
        self.log_weight = -torch.logsumexp(self.log_ratios + self.chances.log()[:, None], dim=0)
        return shocks
