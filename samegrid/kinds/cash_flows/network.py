"""The one network of a lifetime. It is the policy, and it proposes all that the dual needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from samegrid.kinds.cash_flows.annuities import annuities_of
from samegrid.kinds.cash_flows.household import Choice, Household
from samegrid.kinds.cash_flows.program import WeightsProgram
from samegrid.kinds.cash_flows.transition import life_of, shock_count
from samegrid.model.market import apply
from samegrid.model.problem import Problem
from samegrid.model.state import State
from samegrid.networks.base import StateNetwork, squashed
from samegrid.qp.pivoting import QpSolution

_MONEY_INPUTS, _LEVELS = 3, 4
_OUTPUT_SCALE, _OUTPUT_LIMIT = 0.3, 30.0
_LEAST_AVERSION = 0.005  # with nothing saved, the program would be linear
_THRIFT_SHARE = 0.5
_TINY = 1e-300


class LifeEstimates(NamedTuple):
    """What the network says at N states. Levels are as in ``annuities``, in money."""

    log_level: Tensor  # the best spending, if the cash allowed it
    log_equivalent: Tensor  # of the rest of the life, with today's spending at `tangent_utility`
    log_level_unsaved: Tensor  # the level at which saving a first unit is worth its price
    log_slope: Tensor  # of the log of that level in the savings
    hedge: Tensor  # what is added to the Sharpe ratios of the returns' shocks, (N, n)
    price_shift: Tensor  # the other shocks' means under the deflator, (N, d + 2)
    value_shift: Tensor  # all the shocks' means, weighted by the utility to come


class Advice(NamedTuple):
    """The network's choice at one date, and what lies behind it."""

    choice: Choice
    estimates: LifeEstimates
    log_level: Tensor  # within the cash
    solution: QpSolution


class LifeNetwork(StateNetwork):
    """Its inputs are the two times, the predictors, and three ratios of money.

    Each date has learned biases of its own. The ratios are bounded, and the outputs correct a
    guess that is exact for the very rich, so the policy stays sensible far from its training.
    """

    kind = "life"

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        outputs = _LEVELS + 2 * shock_count(problem)
        super().__init__(problem, width, depth, outputs, _MONEY_INPUTS)
        self.life, self.weights_program = life_of(problem), WeightsProgram(problem)
        self.date_inputs = nn.Parameter(self.centre.new_zeros(problem.steps, width))
        self.date_outputs = nn.Parameter(self.centre.new_zeros(problem.steps, outputs))

    def forward(
        self,
        time: Tensor,
        wealth: Tensor,
        predictors: Tensor,
        income: Tensor,
        wage: Tensor,
        last_spending: Tensor | None = None,
        last_draw: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Spending a year (N,) and weights (N, n), at the date nearest to each time."""
        problem = self.problem
        steps, spending = self.steps_at(time), torch.zeros_like(wealth)
        weights = wealth.new_zeros(len(wealth), len(problem.market.assets))
        for step in steps.unique().tolist():
            at = steps == step
            household = Household(wealth[at], income[at], wage[at], spending[at], spending[at])
            choice = self.advise(State(problem, step, predictors[at]), household).choice
            spending[at], weights[at] = choice.spending, choice.weights
        return spending, weights

    def steps_at(self, time: Tensor) -> Tensor:
        return (time / self.problem.step_length).round().long().clamp(0, self.problem.steps - 1)

    def advise(
        self,
        state: State,
        household: Household,
        guess: Tensor | None = None,
        relaxation: Tensor | None = None,
    ) -> Advice:
        """``guess`` is an active set of the limits, which only saves time. ``relaxation``
        (N, rows) is added to the limits."""
        now, h = state.coefficients, self.problem.step_length
        cash = household.cash(h)
        estimates = self.estimates(state.step, cash, household.wage, state.predictors)
        most = self.most_spending(state.step, cash, household.wage)
        level = most if self.ends_at(state.step) else estimates.log_level.exp().minimum(most)
        choice = Choice.of(cash, level * self.life.spends, cash, h)
        estimates = self.given_savings(
            estimates, state.step, choice.savings, household.wage, state.predictors
        )
        premium = now.premium + apply(now.loadings, estimates.hedge)
        aversion = self.aversion(estimates, choice.savings)
        solution = self.weights_program.solve(
            state.step, now.covariance, premium, aversion, guess, relaxation
        )
        return Advice(choice._replace(weights=solution.weights), estimates, level.log(), solution)

    def ends_at(self, step: int) -> bool:
        """Whether nothing after this date counts, so that all the cash is spent."""
        return step == self.problem.steps - 1 and not self.life.bequest_weights[-1]

    def aversion(self, estimates: LifeEstimates, savings: Tensor) -> Tensor:
        """The risk aversion that applies to the savings alone."""
        return self.problem.risk_aversion * savings * estimates.log_slope.exp() + _LEAST_AVERSION

    def most_spending(self, step: int, cash: Tensor, wage: Tensor) -> Tensor:
        """All the cash, unless that would leave too little for the next date or for a bequest.

        The optimum saves about twice what this keeps back, so it only rules out ruin.
        """
        if not self.life.spends:
            return torch.full_like(cash, math.inf)
        table = annuities_of(self.problem, cash.device)
        paid = table.next_fixed[step] + table.next_wages[step] * wage
        alive = (cash + paid) / (1 + _THRIFT_SHARE * table.thrift[step])
        left = (cash + self.life.bequest_cushion) / (1 + _THRIFT_SHARE * table.bequest_thrift[step])
        return cash.minimum(alive).minimum(left) / self.problem.step_length

    def estimates(
        self,
        step: int | Tensor,
        cash: Tensor,
        wage: Tensor,
        predictors: Tensor,
        dtype: torch.dtype = torch.float64,
    ) -> LifeEstimates:
        """``step`` is one date or one for each state. The layers compute in ``dtype``."""
        inputs, log_guess, log_resources = self._features(step, cash, wage, predictors, dtype)
        outputs = self._outputs(step, inputs, slice(None)).double()
        table, assets = annuities_of(self.problem, cash.device), len(self.problem.market.assets)
        paid = table.next_fixed[step] + table.next_wages[step] * wage
        cushion = self.life.bequest_cushion / self.life.bequest_years
        unsaved = outputs[2] + (paid / self.problem.step_length + cushion + _TINY).log()
        levels = outputs[0] + log_guess, outputs[1] + log_guess, unsaved
        hedge, shifts = outputs[_LEVELS : _LEVELS + assets], outputs[_LEVELS + assets :]
        shifts, width = shifts.T * math.sqrt(self.problem.step_length), shock_count(self.problem)
        log_slope = 3 * outputs[3] - log_resources
        return LifeEstimates(*levels, log_slope, hedge.T, shifts[:, :-width], shifts[:, -width:])

    def given_savings(
        self,
        estimates: LifeEstimates,
        step: int | Tensor,
        savings: Tensor,
        wage: Tensor,
        predictors: Tensor,
        dtype: torch.dtype = torch.float64,
    ) -> LifeEstimates:
        """Where nothing is saved, the next date does not depend on today's cash. What concerns it
        is then read at no cash, so that rare and very low cash needs no training of its own."""
        (at,) = (savings == 0).nonzero(as_tuple=True)
        if not len(at):
            return estimates
        dates = step[at] if isinstance(step, Tensor) else step
        unsaved = self.estimates(dates, savings[at], wage[at], predictors[at], dtype)
        return estimates._replace(
            **{
                name: getattr(estimates, name).index_copy(0, at, getattr(unsaved, name))
                for name in ("log_level_unsaved", "hedge", "price_shift", "value_shift")
            }
        )

    def levels(self, step: int, cash: Tensor, wage: Tensor, predictors: Tensor) -> Tensor:
        """The logs of the level within the cash, the level wanted and the equivalent, (3, N).

        They serve the many outcomes of a fan, so the layers compute in float32.
        """
        inputs, log_guess, _ = self._features(step, cash, wage, predictors, torch.float32)
        wanted, equivalent = self._outputs(step, inputs, slice(2)) + log_guess
        most = self.most_spending(step, cash, wage).log()
        wanted = most if self.ends_at(step) else wanted
        return torch.stack([wanted.minimum(most), wanted, equivalent])

    def _features(
        self, step: int | Tensor, cash: Tensor, wage: Tensor, predictors: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs (inputs, N), and the logs of the guess and of the cash plus later income."""
        table, cash = annuities_of(self.problem, cash.device), cash.clamp(min=_TINY)
        fixed, wages = table.later_fixed[step], table.later_wages[step]
        later, log_factor = table.later_income(step, wage), table.factor[step].log()
        beside = later + self.life.bequest_cushion
        # Where all the money to come follows the wage, or none does, only ratios to it matter.
        mixed = (wages > 0) & (fixed + self.life.bequest_cushion > 0)
        ratios = torch.stack([(cash / beside).log() + log_factor - 1, 2 * mixed * wage.log()])
        left = ((self.problem.steps - 1 - step) / self.problem.steps + 0 * cash[None]).to(dtype)
        rows = [
            left.sqrt(),
            left,
            squashed(((predictors - self.centre) / self.spread).T.to(dtype)),
            (4 * cash / (cash + beside) - 2)[None].to(dtype),
            squashed(ratios.to(dtype)),
        ]
        log_resources = (cash + later).log()
        return torch.cat(rows), log_resources - log_factor, log_resources

    def _outputs(self, step: int | Tensor, values: Tensor, wanted: slice) -> Tensor:
        """(outputs, N), from inputs with a state in each column."""
        dtype, (*hidden, (last, last_bias)) = values.dtype, self._layers

        def by_date(vectors: Tensor) -> Tensor:
            return vectors.to(dtype)[step].reshape(-1, vectors.shape[1]).T

        if self.body is not None:
            values = self.body(values.T.double()).T.to(dtype)
        for layer, (matrix, bias) in enumerate(hidden):
            bias = bias.to(dtype)[:, None] if layer else by_date(self.date_inputs + bias)
            values = torch.addmm(bias, matrix.T.to(dtype), values)
            values = nn.functional.silu(values, inplace=not values.requires_grad)
        bias = by_date((self.date_outputs + last_bias)[:, wanted])
        outputs = torch.addmm(bias, last[:, wanted].T.to(dtype), values)
        return _OUTPUT_SCALE * outputs.clamp(-_OUTPUT_LIMIT, _OUTPUT_LIMIT)
