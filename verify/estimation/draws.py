"""One plausible market: draw it, have a dual trained for it, and bracket every policy's loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigvalsh

from samegrid.errors import Failure, InputError
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress
from samegrid.kinds.cash_flows.household import Household
from samegrid.kinds.following import trained_start_weights
from samegrid.model.parameters import MarketParameters
from samegrid.model.problem import Problem
from samegrid.model.redrawing import redraw
from samegrid.model.rows import slack_at
from samegrid.model.state import State
from samegrid.networks.base import StateNetwork
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket
from verify.core.loss import Loss
from verify.estimation.brackets import MarketAudit, brief_settings
from verify.estimation.one_step import ON_RISK, risk_limit_binds
from verify.estimation.result import Draw
from verify.estimation.sensitivity import sensitivity
from verify.kinds.registry import audit_of
from verify.policies.arguments import spends
from verify.policies.files import PolicyFile
from verify.policies.identity import policy_identity
from verify.policies.ruin import ruin_sentence
from verify.settings import MAX_SEED, Settings, Tolerance

Retrain = Callable[[FrozenRun, Problem, int, bool, str], FrozenRun]
"""``retrain(run, problem, seed, thorough, accelerator)``: a dual and its companion for it."""

_STREAM = 0x5712E55  # no bank has this key
_TOUCHING, _CHECK_PATHS = 1e-7, 1024


@dataclass(frozen=True)
class StressTest:
    """``policy`` is a user's, or None for the run's own. ``estimation`` is a checked record."""

    run: FrozenRun
    policy: PolicyFile | None
    estimation: dict[str, Any]
    settings: Settings
    retrain: Retrain
    accelerator: str = "auto"

    @property
    def bracket_error(self) -> float:
        """The chance that one bracket is false. It does not depend on the number of draws."""
        return max((1 - self.settings.confidence) / 50, 2e-5)

    @cached_property
    def keeps_covariance(self) -> bool:
        """A limit on risk that binds is set in the fitted covariance, which then stays.

        So it does for a projected policy, which wider limits would change.
        """
        projected = self.policy is not None and self.policy.projected
        limited = self.run.problem.constraints.limits_risk
        return (projected and limited) or risk_limit_binds(self.run.problem)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The policy's, at the start of the test."""
        return policy_identity(self.run, self.policy)

    @cached_property
    def fitted(self) -> Problem:
        return replace(self.run.problem, estimation=self.estimation)

    @cached_property
    def policies(self) -> dict[str, Any]:
        """All were made for the fitted market, and are not told of the drawn one."""
        audited = self.run.policy if self.policy is None else self.policy
        audit = audit_of(self.run.dual, self.settings, ranks.own_device(self.accelerator))
        return {"policy": audited, **audit.baseline_policies()}

    def check_policy(self) -> None:
        """Refuse a user's policy that is ruined, or breaks a limit on risk that the draws widen."""
        widened = self.fitted.constraints.limits_risk and not self.keeps_covariance
        if self.policy is None or not (widened or spends(self.fitted)):
            return
        brief = replace(brief_settings(self.settings), paths=_CHECK_PATHS)
        found = certify_frozen(self.run, self.policy, brief, Tolerance(), self.accelerator)
        if found.ruin:
            raise InputError(
                f"{self.policy.name} has nothing more to lose to estimation error. "
                + ruin_sentence(found.ruin, self.fitted)
            )

    def draw(self, index: int) -> Draw:
        """It depends on the seed and the index alone."""
        identity = self.identity
        generator = np.random.default_rng([self.settings.seed or 0, _STREAM, index])
        document = self.fitted.document()
        drawn = redraw(
            document["market"], self.estimation, generator, keep_covariance=self.keeps_covariance
        )
        seed = int(generator.integers(MAX_SEED // 2))
        scale = self._risk_limit_scale(drawn.market)
        document |= {
            "market": drawn.market,
            "constraints": _widened(document["constraints"], scale),
        }
        optimum, spending, life = None, None, self.fitted.life
        try:
            problem = Problem.from_document(with_possible_wage(document))
            with no_progress():
                best, losses = self._losses(problem, seed)
            optimum, spending = trained_start_weights(problem, best), spending_today(problem, best)
        except InputError as error:
            raise InputError(f"in plausible market {index}, {error}") from None
        except Failure as error:
            # Such a market still counts, with an unbounded loss.
            unknown = Loss(Bracket(0.0, None), np.inf, str(error))
            losses = dict.fromkeys(self.policies, unknown)
        if self.policy and policy_identity(self.run, self.policy) != identity:
            raise InputError(
                f"the policy {self.policy.name} changed during the stress test. Leave the files "
                "that it reads alone, and start again."
            )
        return Draw(
            index=index,
            market=drawn.market,
            discarded=drawn.discarded,
            loss_bp_per_year=losses["policy"].bp_per_year,
            baselines={name: loss.bp_per_year for name, loss in losses.items() if name != "policy"},
            withheld={name: loss.withheld for name, loss in losses.items() if loss.withheld},
            optimal_weights=optimum,
            binding=_touched(problem, optimum) if optimum else [],
            sensitivity=sensitivity(self.fitted, problem, seed) if optimum and not life else {},
            risk_limit_scale=scale,
            loss_percent=losses["policy"].percent(self.fitted) if life else None,
            optimal_spending=spending,
        )

    def _risk_limit_scale(self, market: dict[str, Any]) -> float:
        """The least widening with which the limits on risk admit every portfolio that they did."""
        if self.keeps_covariance or not self.fitted.constraints.limits_risk:
            return 1.0
        drawn, fitted = map(MarketParameters.of, (market, self.fitted.document()["market"]))
        ratios = eigvalsh(drawn.covariance, fitted.covariance)
        return max(1.0, float(np.sqrt(ratios[-1])) * (1 + 1e-9))

    def _losses(self, problem: Problem, seed: int) -> tuple[StateNetwork, dict[str, Loss]]:
        """The policy that was trained for this market, and the losses of those that were not."""
        settings = replace(self.settings, seed=seed)
        for network in (self.run.dual, self.run.policy):
            network.to(ranks.own_device(self.accelerator))
        for thorough in (False, True):
            retrained = self.retrain(self.run, problem, seed, thorough, self.accelerator)
            with torch.no_grad():
                market = MarketAudit(retrained, settings, self.bracket_error, self.accelerator)
                pilots = market.pilots(self.policies)
            if not any(map(market.width.needs_better_dual, pilots.values())):
                break
        with torch.no_grad():
            losses = market.losses(self.policies, pilots)
        return retrained.policy, losses


def spending_today(problem: Problem, network: StateNetwork) -> float | None:
    """None for an investor who does not spend."""
    if not spends(problem):
        return None
    today = State.today(problem, 1, next(network.buffers()).device)
    return float(network(*Household.starting_at(today).policy_arguments(today))[0])


def with_possible_wage(document: dict[str, Any]) -> dict[str, Any]:
    """The wage's correlations stay, or shrink as far as the drawn ones among the assets need."""
    stated = document.get("wage", {}).get("correlation")
    if not stated:
        return document
    values = np.array([*stated.values()])
    explained = values @ np.linalg.solve(document["market"]["correlation"], values)
    scale = max(1.0, float(np.sqrt(explained)) * (1 + 1e-9))
    shrunk = {asset: value / scale for asset, value in stated.items()}
    return document | {"wage": document["wage"] | {"correlation": shrunk}}


def _widened(limits: dict[str, Any], scale: float) -> dict[str, Any]:
    wider = limits | {key: scale * limits[key] for key in ON_RISK if limits.get(key)}
    if "changes" in limits:
        wider["changes"] = {at: _widened(later, scale) for at, later in limits["changes"].items()}
    return wider


def _touched(problem: Problem, weights: dict[str, float]) -> list[str]:
    start, limits = problem.start(1), problem.constraints
    slack = slack_at(problem, start.new_zeros(1), start, start.new_tensor([[*weights.values()]]))
    rows = zip(limits.names, limits.fixed, slack[0].tolist(), strict=True)
    return [name for name, fixed, room in rows if room < _TOUCHING and not fixed]
