"""Hidden regimes: a Markov chain picks each step's Gaussian market, and only its chances are known.

Proof: docs/markets.md, "Hidden regimes".
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from samegrid.model.factor_market import FactorMarket
from samegrid.model.market import Coefficients, apply
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.regime_file import CHANCE_PREFIX, regime_sections, switching_rates

_CHANCE_VOLATILITY = 0.5  # nominal: it tells a search which shock raises a regime's chance


class _RegimeTensors(NamedTuple):
    switches: Tensor  # expm(hQ), (S, S)
    loadings: Tensor  # of a step's observations on its shocks, (S, m, m)
    whitening: Tensor  # the inverses
    log_scale: Tensor  # of their determinants' sizes, (S,)


class RegimeMarket(MixtureMarket):
    """The predictors are the file's own, and then the chance of each regime but the first.

    A step's m *observations* are the log returns over cash and the next values of the file's
    predictors. Each step draws its regime afresh by the chances, which Bayes' rule then updates.
    That gives the observations the law that they have under the hidden chain.

    Attributes:
        regimes: Each regime as a Gaussian market.
        switches: The chance of a column's regime in the step after a row's.
    """

    def __init__(self, document: dict[str, Any], step_length: float) -> None:
        super().__init__(document, step_length)
        self.names = tuple(document["regime_order"])
        self.regimes = [FactorMarket(section) for section in regime_sections(document)]
        first, later = self.regimes[0], self.names[1:]
        self.signal_count = len(first.predictors)
        self.predictors = (*first.predictors, *(CHANCE_PREFIX + name for name in later))
        self.start = (*first.start, *(document["start"][name] for name in later))
        rates = torch.tensor(step_length * switching_rates(document))
        switches = torch.linalg.matrix_exp(rates).numpy().clip(min=0)
        self.switches = switches / switches.sum(1, keepdims=True)
        self._on_device: dict[torch.device, _RegimeTensors] = {}

    def chances(self, predictors: Tensor) -> Tensor:
        """Of each regime in the coming step, (N, S). Impossible figures are made possible."""
        later = predictors[:, self.signal_count :].clamp(0, 1)
        later = later / later.sum(1, keepdim=True).clamp(min=1)
        return torch.cat([(1 - later.sum(1, keepdim=True)).clamp(min=0), later], dim=1)

    def loadings(self, device: torch.device) -> Tensor:
        """In each regime the observations are ``means + loadings @ shocks``, (S, m, m)."""
        return self._tensors(device).loadings

    def means(self, predictors: Tensor) -> Tensor:
        """Of the observations in each regime, (N, S, m)."""
        h, signals, means = self.step_length, predictors[:, : self.signal_count], []
        for regime in self.regimes:
            now = regime.coefficients(predictors.new_zeros(len(signals)), signals)
            log_return = h * (now.premium - now.loadings.square().sum(1) / 2)
            means.append(torch.cat([log_return, signals + h * now.drift], dim=1))
        return torch.stack(means, dim=1)

    def standardised(self, means: Tensor, observed: Tensor) -> Tensor:
        """The shocks that give ``observed`` (N, m, K) in each regime, (N, S, m, K)."""
        whitening = self._tensors(means.device).whitening
        shocks = (whitening.flatten(0, 1) @ observed).unflatten(1, whitening.shape[:2])
        return shocks - whitening @ means[..., None]

    def predictors_after(self, predictors: Tensor, means: Tensor, observed: Tensor) -> Tensor:
        """The next date's predictors (N, d, K), for K observations on each path."""
        own = self._tensors(predictors.device)
        log_prior = self.chances(predictors).log() - own.log_scale
        distances = self.standardised(means, observed).square_().sum(2)
        posterior = torch.softmax(log_prior[..., None] - distances / 2, dim=1)
        return torch.cat([observed[:, len(self.assets) :], own.switches.T[1:] @ posterior], dim=1)

    def thresholds(self, predictors: Tensor) -> Tensor:
        """A step's regime is the last whose own shock exceeds its threshold, or else the first.

        The shocks are those in the places of the chances among the predictors, (N, S - 1).
        """
        chances = self.chances(predictors)
        shares = (chances / chances.cumsum(1)).nan_to_num(0.0)[:, 1:]
        thresholds: Tensor = -torch.special.ndtri(shares.clamp(max=1))
        return thresholds

    def drawn_regime(self, predictors: Tensor, untraded: Tensor) -> Tensor:
        """Its index, (N,)."""
        exceeds = untraded[:, self.signal_count : len(self.predictors)] > self.thresholds(
            predictors
        )
        numbers = torch.arange(1, len(self.names), device=exceeds.device)
        return torch.nn.functional.pad(exceeds * numbers, (1, 0)).amax(1)

    def outcome(
        self, predictors: Tensor, traded: Tensor, untraded: Tensor
    ) -> tuple[Tensor, Tensor]:
        regime, means = self.drawn_regime(predictors, untraded), self.means(predictors)
        shocks = torch.cat([traded, untraded[:, : self.signal_count]], dim=1)
        observed = means[torch.arange(len(regime), device=regime.device), regime]
        observed = observed + apply(self.loadings(regime.device)[regime], shocks)
        after = self.predictors_after(predictors, means, observed[..., None])
        return observed[:, : len(self.assets)], after[..., 0]

    def coefficients(self, time: Tensor, predictors: Tensor) -> Coefficients:
        own, h, n = self._tensors(predictors.device), self.step_length, len(self.assets)
        chances, means = self.chances(predictors), self.means(predictors)
        within = own.loadings @ own.loadings.mT
        log_means = means[..., :n] + within.diagonal(dim1=1, dim2=2)[:, :n] / 2
        premium = (chances.log()[..., None] + log_means).logsumexp(1) / h

        # Given this step's regime, the next regime's indicators have the means ``switches``.
        means = torch.cat([means, own.switches[:, 1:].expand(len(means), -1, -1)], dim=2)
        mean = (chances[..., None] * means).sum(1)
        gaps, m = means - mean[:, None], within.shape[1]
        joint = (gaps.mT * chances[:, None]) @ gaps
        joint[:, :m, :m] += (chances @ within.flatten(1)).unflatten(1, (m, m))
        root = torch.linalg.cholesky_ex(joint[:, :m, :m] / h).L
        learned = torch.linalg.solve_triangular(root, joint[:, :m, m:] / h, upper=False).mT
        rows = torch.cat([root[:, n:], learned], dim=1)
        nominal = (
            _CHANCE_VOLATILITY * torch.eye(joint.shape[1], device=rows.device).double()[n:, m:]
        )
        return Coefficients(
            rate=self.regimes[0].coefficients(time, predictors[:, : self.signal_count]).rate,
            premium=premium,
            loadings=root[:, :n, :n],
            drift=(mean[:, n:] - predictors) / h,
            traded=rows[..., :n],
            orthogonal=torch.cat([rows[..., n:], nominal.expand(len(rows), -1, -1)], dim=2),
        )

    def rarest(self, steps: int) -> tuple[str, float]:
        # A row follows the paths that have not yet met its regime.
        start = np.array([self.document["start"][name] for name in self.names])
        unmet, met = np.tile(start, (len(start), 1)), np.zeros_like(start)
        for _ in range(steps):
            met += unmet.diagonal()
            unmet = (unmet - np.diag(unmet.diagonal())) @ self.switches
        met[met == 0] = math.inf  # the horizon comes first
        return f"the regime {self.names[met.argmin()]}", float(met.min())

    def nearest_possible(self, predictors: Tensor) -> Tensor:
        """After today, a chance lies between the least and the most that any regime gives it."""
        switches, count = self._tensors(predictors.device).switches, self.signal_count
        least, most = switches.amin(0), switches.amax(0)
        above = predictors[:, count:].clamp(least[1:], most[1:]) - least[1:]
        room = (1 - least.sum()) / above.sum(1, keepdim=True).clamp(min=1e-300)
        return torch.cat([predictors[:, :count], least[1:] + above * room.clamp(0, 1)], dim=1)

    def _tensors(self, device: torch.device) -> _RegimeTensors:
        if device not in self._on_device:
            blocks = [
                [[own.loadings, np.zeros(own.traded.T.shape)], [own.traded, own.orthogonal]]
                for own in self.regimes
            ]
            loadings = math.sqrt(self.step_length) * np.array([np.block(own) for own in blocks])
            parts = self.switches, loadings, np.linalg.inv(loadings), np.linalg.slogdet(loadings)[1]
            with torch.inference_mode(False):
                tensors = (torch.tensor(part, device=device) for part in parts)
                self._on_device[device] = _RegimeTensors(*tensors)
        return self._on_device[device]
