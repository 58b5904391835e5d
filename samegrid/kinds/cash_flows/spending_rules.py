"""The named rules for spending. Reading one needs no torch.

Each spends the date's income and a *draw* on W, the wealth before that income, or all the cash if
that is less. Draws are money a year.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files import entries

if TYPE_CHECKING:
    from torch import Tensor

    from samegrid.model.problem import Problem

USUAL_RULES = ("fixed=4%", "percent=5%", "annuity=3%", "life", "smoothed=5%", "guardrails=5%")
_USUAL_BY_KIND = {rule.partition("=")[0]: rule for rule in USUAL_RULES}
_LOWEST_INTEREST = -0.5
_SMOOTHING = 0.8  # the weight of last year's draw
_GUARDRAIL = 0.2  # how far the draw may stray from its rate, as a share of the rate
_ADJUSTMENT = 0.1


@dataclass(frozen=True)
class SpendingRule:
    """``rate`` is a share of wealth a year, or for ``annuity`` a rate of interest.

    >>> SpendingRule.parse("fixed=4%")
    SpendingRule(kind='fixed', rate=0.04)
    """

    kind: str
    rate: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in _USUAL_BY_KIND:
            hint = suggestion(self.kind, _USUAL_BY_KIND)
            raise InputError(
                f"a spending rule is one of {', '.join(USUAL_RULES)}, at any rate; got "
                f"{entries.describe(self.kind)}.{f' {hint}' * hint.startswith('Did')}"
            )
        lowest = _LOWEST_INTEREST if self.kind == "annuity" else 0.0
        if not lowest <= self.rate <= 1:
            raise InputError(
                f"the rate of {self.kind} must be from {lowest:.0%} to 100%; got "
                f"{100 * self.rate:g}%."
            )
        if self.kind == "life" and self.rate:
            raise InputError("the spending rule life takes no rate.")

    @classmethod
    def parse(cls, rule: "str | SpendingRule") -> "SpendingRule":
        if isinstance(rule, SpendingRule):
            return rule
        kind, equals, text = (part.strip() for part in str(rule).lower().partition("="))
        if kind not in _USUAL_BY_KIND or (kind == "life" and not equals):
            return cls(kind)
        if not text:
            raise InputError(f"write the spending rule {kind} as in {_USUAL_BY_KIND[kind]}.")
        rate = entries.number(text.removesuffix("%"), f"the rate of {kind}")
        if text.endswith("%"):
            return cls(kind, float(f"{rate / 100:.15g}"))
        # No rule draws half its wealth a year, so 0.5 was meant as a percentage.
        if abs(rate) >= 0.5:
            raise InputError(f"{kind}={text} has no unit. Write {kind}={text}% for a percentage.")
        return cls(kind, rate)

    def __str__(self) -> str:
        return self.kind if self.kind == "life" else f"{self.kind}={100 * self.rate:.10g}%"

    @property
    def remembers(self) -> bool:
        """Whether it reads its last draw."""
        return self.kind in ("smoothed", "guardrails")

    @property
    def proportional(self) -> bool:
        """Whether it draws a set share of wealth, so that no market can make it run out."""
        return self.kind != "fixed" and not self.remembers

    def spending(
        self,
        problem: "Problem",
        time: "Tensor",
        wealth: "Tensor",
        income: "Tensor",
        last_draw: "Tensor | None" = None,
    ) -> "Tensor":
        """Money a year, (N,). ``last_draw`` is the date before's spending less its income."""
        return income + self.draw(problem, time, wealth, last_draw)

    def draw(
        self,
        problem: "Problem",
        time: "Tensor",
        wealth: "Tensor",
        last_draw: "Tensor | None" = None,
    ) -> "Tensor":
        """The draw that is made, (N,): never more than the wealth can pay for one step."""
        if problem.life is None or not problem.life.spends:
            raise InputError(f"the rule {self} needs a problem with spending. Add spending to it.")
        h = problem.step_length
        step = (time / h).round().long().clamp(0, problem.steps - 1)
        if self.kind == "fixed":
            wanted = wealth.new_full(wealth.shape, self.rate * problem.initial_wealth)
        elif not self.remembers:
            wanted = wealth * wealth.new_tensor(self._shares(problem))[step]
        elif last_draw is None:
            raise InputError(f"the rule {self} needs the draw of the date before.")
        else:
            reviews = step.new_tensor(_anniversaries(problem))[step]
            reviewed = self._reviewed(last_draw, self.rate * wealth, reviews, math.ceil(h))
            wanted = reviewed.where(step > 0, self.rate * wealth)
        return wanted.minimum(wealth / h)

    def _shares(self, problem: "Problem") -> np.ndarray:
        """The share of wealth that is drawn at each step, a year."""
        assert problem.life is not None
        if self.kind == "percent":
            return np.full(problem.steps, self.rate)
        if self.kind == "life":
            # The expected years of spending, with this step and up to the horizon.
            alive = problem.life.alive[:-1]
            return alive / (problem.step_length * alive[::-1].cumsum()[::-1])
        years, force = problem.step_length * np.arange(problem.steps, 0, -1), math.log1p(self.rate)
        return math.expm1(-force) / np.expm1(-force * years) if force else 1 / years

    def _reviewed(self, draw: "Tensor", target: "Tensor", reviews: "Tensor", most: int) -> "Tensor":
        """The draw after so many yearly reviews. Between reviews it stands."""
        for review in range(most):
            if self.kind == "smoothed":
                changed = _SMOOTHING * draw + (1 - _SMOOTHING) * target
            else:
                high, low = draw > (1 + _GUARDRAIL) * target, draw < (1 - _GUARDRAIL) * target
                changed = draw + _ADJUSTMENT * draw * (low.int() - high.int())
            draw = changed.where(reviews > review, draw)
        return draw


def _anniversaries(problem: "Problem") -> np.ndarray:
    """How many anniversaries of today have passed since the step before, at each step."""
    years = np.floor(problem.step_length * np.arange(problem.steps) + problem.timeline.tolerance)
    return np.diff(years, prepend=0).astype(int)
