"""A user's policy, held at every call to what the certificate assumes of it.

Proof: docs/user-policies.md, "It must be a function of its arguments".
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from samegrid.errors import Failure, InputError
from samegrid.jobs import ranks
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.model.problem import Problem
from samegrid.model.rows import SLACK_ROUNDING, slack_at
from samegrid.qp.projection import nearest
from verify.policies.arguments import Answer, Arguments, market_is_defined, spends, wealth_scale
from verify.policies.calling import Caller
from verify.policies.checked_code import PROJECTION_OFFER, BreaksLimit, CheckedCode, mildest
from verify.policies.files import PolicyFile
from verify.policies.onto_limits import onto_limits

ROUNDING_VIOLATION = 1e-5
"""The most that a weight may be moved to meet the limits; a share of the weight, above 100%."""
_REPLACED = "The policy returns spending of its own. The spending rule was audited in its place."
_PROBED_WEALTH = 1e-15, 1e9  # times the wealth's scale: float32 can square both


class GuardedPolicy:
    """Checks shape, finiteness, determinism and feasibility, and projects away rounding.

    It takes a portfolio's ``policy_arguments``, and returns the weights, or with cash flows the
    spending and the weights. What the user's code leaves out comes from the file's named rule or
    trained policy.
    """

    def __init__(self, policy: Callable[..., Any], problem: Problem) -> None:
        self.policy, self.problem = policy, problem
        name = getattr(policy, "__name__", type(policy).__name__)
        self.file = policy if isinstance(policy, PolicyFile) else PolicyFile(name, {}, policy)
        self.name, spending, trained = self.file.name, self.file.spending, self.file.trained
        self._trained = trained and Caller(trained, problem, "trained")
        self._rule = spending if isinstance(spending, SpendingRule) else None
        self._own = None if self.file.policy is trained else CheckedCode(self.file, problem)
        self._own_spending = None
        if isinstance(spending, PolicyFile):
            self._own_spending = CheckedCode(spending, problem, only_spending=True)
        self.callers = [code.caller for code in (self._own, self._own_spending) if code]
        self.largest_violation = 0.0
        self._largest_move = 0.0  # of one weight, by the last layer that the user asked for
        self.own_parts: set[str] = set()  # of spending and weights, those not the trained policy's
        self._notes = dict.fromkeys(self.file.notes)
        self._remote = False
        self._record: list[tuple[Arguments, Answer]] | None = None

    def __call__(self, *shown: Tensor) -> Any:
        answer = self.answer(Arguments.of(self.problem, *shown))
        return answer.weights if self.problem.life is None else answer

    def answer(self, state: Arguments) -> Answer:
        problem = self.problem
        if self._remote:
            if not market_is_defined(problem, state.time, state.predictors).all():
                raise Failure("the market's coefficients are not finite at remote predictors.")
            least, most = (end * wealth_scale(problem) for end in _PROBED_WEALTH)
            # A household must not be shown money that it does not have.
            state = state._replace(wealth=state.wealth.clamp(0 if problem.life else least, most))
        spending, weights = self.unprojected(state, compared=not self._remote)
        answer = Answer(spending, self._projected(state, weights))
        if self._record is not None:
            self._record.append((state, answer))
        return answer

    @contextmanager
    def in_remote_states(
        self, record: list[tuple[Arguments, Answer]] | None = None
    ) -> Iterator[None]:
        """Answers are not compared across batches here, since vast inputs magnify rounding."""
        before = self._remote, self._record
        self._remote, self._record = True, record
        try:
            yield
        finally:
            self._remote, self._record = before

    def warnings(self) -> list[str]:
        largest = max(ranks.shared_map(lambda _: self.largest_violation, range(ranks.count())))
        notes = list(self._notes)
        if self.file.projected:
            move = max(ranks.shared_map(lambda _: self._largest_move, range(ranks.count())))
            notes.append(
                "This certificate is for the policy followed by the projection onto the limits, "
                f"which moved a weight by up to {move:.2g} at the states examined. It says nothing "
                "of the policy alone: deploy it with samegrid.project as its last layer."
            )
        if not largest:
            return notes
        return [
            *notes,
            f"The policy exceeded a limit by up to {largest:.1e}, which is rounding. It was "
            "projected onto the limits, and this certificate is for the projected policy.",
        ]

    def trained_spending(self, state: Arguments) -> Tensor | None:
        return self._trained.parts(state)[0] if self._trained else None

    def unprojected(self, state: Arguments, compared: bool = False) -> Answer:
        """The weights before any rounding is moved_in. Spending is cut to the cash on hand."""
        spending, weights = self._own(state, compared) if self._own else (None, None)
        if spending is not None and self.file.spending is not None:
            self._notes[_REPLACED] = None
        if self._own_spending:
            spending, _ = self._own_spending(state, compared)
        elif self._rule:
            wealth, income, _, _, last_draw = state.household()
            spending = self._rule.spending(self.problem, state.time, wealth, income, last_draw)
        given = {"spending": spending if spends(self.problem) else None, "weights": weights}
        self.own_parts |= {part for part, values in given.items() if values is not None}
        if self._trained and (weights is None or (spending is None and spends(self.problem))):
            trained = self._trained.parts(state)
            spending = trained[0] if spending is None else spending
            weights = trained[1] if weights is None else weights
        if weights is None or (spending is None and spends(self.problem)):
            raise InputError(f"the policy {self.name} must return (spending, weights).")
        if self.file.projected:
            weights = self._last_layer(state, weights)
        if spending is None or not spends(self.problem):
            return Answer.holding(weights)
        most = state.household().cash(h := self.problem.step_length) / h
        # A named rule that draws all the wealth must not leave a rounding error of it.
        return Answer(
            most.where(spending >= most * (1 - 1e-14 * bool(self._rule)), spending), weights
        )

    def _last_layer(self, state: Arguments, weights: Tensor) -> Tensor:
        projected = nearest(self.problem, state.time, state.predictors, weights)
        self._largest_move = max(self._largest_move, float((projected - weights).abs().max()))
        return projected

    def _projected(self, state: Arguments, weights: Tensor) -> Tensor:
        problem = self.problem
        if not problem.constraints.names:
            return weights
        excess = -slack_at(problem, state.time, state.predictors, weights)
        outside = (excess.amax(1) > SLACK_ROUNDING).nonzero()[:, 0]
        if not len(outside):
            return weights
        state, excess, given = state.at(outside), excess[outside], weights[outside]
        allowed = ROUNDING_VIOLATION * given.abs().clamp(min=1)
        # No rounding explains these, and vast weights would trouble the projection.
        broken = excess.amax(1) > 10 * allowed.sum(1)
        if not broken.any():
            weights[outside] = onto_limits(problem, state, given, allowed)
            broken = ((weights[outside] - given).abs() > allowed).any(1)
        if broken.any():
            path = mildest(state, broken)
            row = int(excess[path].argmax())
            raise BreaksLimit(
                f"the policy {self.name} breaks {problem.constraints.names[row]} by "
                f"{float(excess[path, row]) * problem.constraints.row_scales[row]:.3g} at "
                f"{state.describe(problem, path)}. Only a policy within the limits can be "
                f"certified. {PROJECTION_OFFER}."
            )
        self.largest_violation = max(self.largest_violation, float(excess.max()))
        return weights
