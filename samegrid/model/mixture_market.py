"""A market whose step is not Gaussian.

Proof: docs/markets.md, "Why the certificate holds".
"""

from abc import abstractmethod
from typing import Any, Self

from torch import Tensor

from samegrid.model.market import Coefficients, Market


class MixtureMarket(Market):
    """A step's standard normal shocks pick one of several components, and then its outcome.

    Weights are left alone between dates. ``coefficients`` gives the exact mean returns, and the
    covariance of the step's log returns. They size networks and searches, and define the limits
    on risk; no path is moved by them.
    """

    def __init__(self, document: dict[str, Any], step_length: float) -> None:
        """``document`` is a checked ``market`` section."""
        self.document, self.step_length = document, step_length
        self.assets, self.rate = tuple(document["assets"]), float(document["rate"])

    @abstractmethod
    def outcome(
        self, predictors: Tensor, traded: Tensor, untraded: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log returns over cash (N, n) and the next predictors (N, d), given the shocks."""

    @abstractmethod
    def rarest(self, steps: int) -> tuple[str, float]:
        """The component that a path of ``steps`` steps is least likely to meet, and that chance."""

    def on_steps_of(self, years: float) -> Self:
        return self if years == self.step_length else type(self)(self.document, years)

    def next_predictors(
        self, now: Coefficients, predictors: Tensor, traded: Tensor, untraded: Tensor, h: float
    ) -> Tensor:
        return self.outcome(predictors, traded, untraded)[1]

    def stored_section(self) -> dict[str, Any]:
        return self.document

    @property
    def has_finite_value(self) -> bool:
        """The components are finitely many, and no portfolio is levered."""
        return True
