"""The investor's utility of terminal wealth, and every formula that depends on its form.

Wealth and the deflator H come as logs. The *utility weight* of an outcome is ``X U'(X)``, which is
``X^(1-γ)``; its least attainable mean from wealth 1 is the paper's q*.

Proof: docs/method.md, "The residual" and "Value and loss".
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class ResidualMeans(NamedTuple):
    """The means over paths that give the residual at any y."""

    utility_weight: Tensor  # X^(1-γ)
    dual_payoff: Tensor  # H^p
    budget: Tensor  # N
    mismatch: Tensor  # log H + γ log X


@dataclass(frozen=True)
class Utility(ABC):
    """Constant relative risk aversion γ ≥ 1."""

    risk_aversion: float

    @staticmethod
    def of(risk_aversion: float) -> "Utility":
        return LogUtility(1.0) if risk_aversion == 1 else PowerUtility(risk_aversion)

    @property
    def weight_power(self) -> float:
        """1 - γ: the utility weight is wealth to this power."""
        return 1 - self.risk_aversion

    @property
    def dual_power(self) -> float:
        """p = (γ - 1)/γ."""
        return -self.weight_power / self.risk_aversion

    @property
    def myopic(self) -> bool:
        """Every outcome has the weight 1, so q* is 1 and the optimum hedges nothing."""
        return self.weight_power == 0

    def mismatch(self, log_price: Tensor, log_wealth: Tensor) -> Tensor:
        """``m = log(yH / U'(X))``, given ``log_price = log yH``. It is 0 at the optimum."""
        return log_price + self.risk_aversion * log_wealth

    def fenchel_defect(self, mismatch: Tensor, log_utility_weight: Tensor) -> Tensor:
        """``U*(yH) + yHX - U(X) = X^(1-γ) [expm1(m) - expm1(pm)/p]``, which is never negative."""
        # Past this the first term is all that counts. It moves into the exponent, so that a huge m
        # on a path of no weight is not infinity times zero.
        capped = mismatch.clamp(max=600.0)
        bracket = (torch.expm1(capped) - self._expm1_over(self.dual_power, capped)).clamp(min=0)
        return torch.exp(log_utility_weight + (mismatch - capped)) * bracket

    def gain(self, log_ratio: Tensor) -> Tensor:
        """``U(X e^log_ratio) - U(X)``, over the utility weight of X."""
        return self._expm1_over(self.weight_power, log_ratio)

    def best_log_y(self, dual_payoff: Tensor, budget: Tensor | float) -> Tensor:
        """The y of the least residual, ``(mean H^p / mean N)^γ``, from those two means."""
        return self.risk_aversion * (dual_payoff / budget).log()

    def least_residual(self, means: ResidualMeans) -> Tensor:
        return self.residual(means, self.best_log_y(means.dual_payoff, means.budget))

    @staticmethod
    @abstractmethod
    def _expm1_over(power: float, values: Tensor) -> Tensor:
        """``expm1(power × values) / power``, or its limit."""

    @abstractmethod
    def value(self, log_wealth: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        """U(X), times a path's weight."""

    @abstractmethod
    def conjugate(self, log_price: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        """``U*(yH) = max U(X) - yHX``, times a path's weight."""

    @abstractmethod
    def log_equivalent(self, value: Tensor) -> Tensor:
        """The log of the sure wealth whose utility is ``value``."""

    @abstractmethod
    def dual_log_equivalent(self, conjugate: Tensor) -> Tensor:
        """The same for the dual bound at its best y, from the mean of ``U*(H)``."""

    @abstractmethod
    def residual(self, means: ResidualMeans, log_y: Tensor) -> Tensor:
        """``D - J``, with the budget at its sample mean."""

    @abstractmethod
    def log_loss(self, loss: float, continuation: float) -> float:
        """The log of certainty equivalent that a loss of utility costs, where q* is given."""


class PowerUtility(Utility):
    """``U(X) = X^(1-γ) / (1-γ)``, for γ above 1."""

    @staticmethod
    def _expm1_over(power: float, values: Tensor) -> Tensor:
        return torch.expm1(power * values) / power

    def value(self, log_wealth: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        return (log_weight + self.weight_power * log_wealth).exp() / self.weight_power

    def conjugate(self, log_price: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        return -(log_weight + self.dual_power * log_price).exp() / self.dual_power

    def log_equivalent(self, value: Tensor) -> Tensor:
        return (self.weight_power * value).log() / self.weight_power

    def dual_log_equivalent(self, conjugate: Tensor) -> Tensor:
        return -(-self.dual_power * conjugate).log() / self.dual_power

    def residual(self, means: ResidualMeans, log_y: Tensor) -> Tensor:
        conjugate = -(self.dual_power * log_y).exp() * means.dual_payoff / self.dual_power
        return conjugate + log_y.exp() * means.budget - means.utility_weight / self.weight_power

    def log_loss(self, loss: float, continuation: float) -> float:
        return math.log1p(-self.weight_power * loss / continuation) / -self.weight_power


class LogUtility(Utility):
    """``U(X) = log X``."""

    @staticmethod
    def _expm1_over(power: float, values: Tensor) -> Tensor:
        return values

    def value(self, log_wealth: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        return torch.as_tensor(log_weight, dtype=log_wealth.dtype).exp() * log_wealth

    def conjugate(self, log_price: Tensor, log_weight: Tensor | float = 0.0) -> Tensor:
        return -self.value(1 + log_price, log_weight)

    def log_equivalent(self, value: Tensor) -> Tensor:
        return value

    def dual_log_equivalent(self, conjugate: Tensor) -> Tensor:
        return conjugate + 1

    def residual(self, means: ResidualMeans, log_y: Tensor) -> Tensor:
        return log_y.exp() * means.budget - means.utility_weight * (1 + log_y) - means.mismatch

    def log_loss(self, loss: float, continuation: float) -> float:
        return loss / continuation
