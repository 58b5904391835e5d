"""Hundreds of small certificates against a dynamic program: do their four bounds hold?"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from samegrid.model.problem import Problem
from samegrid.reference import solve
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.replications import replicate
from samegrid_workflows.studies.truth import holds
from verify.bounds.rare_outcomes import fewest_paths
from verify.certificate import CertificateRecord

_REFERENCE_ERROR = 2e-3  # bp a year

Rule = Callable[..., Tensor]


@dataclass(frozen=True)
class SolvedCase:
    run: FrozenRun
    policy: Rule | None
    optimum: float  # the certainty equivalent
    loss_bp: float


@dataclass(frozen=True)
class BracketCases:
    """Each case is ``MARKET-KIND``. The kinds are ``trained``, ``untrained`` and the rules."""

    markets: Mapping[str, Callable[[], Problem]]
    rules: Mapping[str, Callable[[Problem], Any]]

    @property
    def names(self) -> list[str]:
        kinds = "trained", "untrained", *self.rules
        return [f"{market}-{kind}" for market in self.markets for kind in kinds]

    def run(self, study: StudyContext) -> bool:
        """Whether no case holds significantly less often than stated."""

        def judge(case: SolvedCase, seed: int) -> Row:
            certificate = study.certify(
                case.run,
                study.plan.default,
                case.policy,
                seed=seed,
                paths=max(study.sizes["paths"], fewest_paths(case.run.problem)),
                calibration_paths=study.sizes["calibration_paths"],
                states=0,
                baseline_paths=0,
            )
            return _judge(certificate, case)

        return replicate(study, self.names, partial(self._case, study), judge, "bp")

    def _case(self, study: StudyContext, name: str) -> SolvedCase:
        market, _, kind = name.partition("-")
        problem = self.markets[market]()
        config = study.plan.default_for(
            problem.document(), *["recipe.dual.steps=0"] * (kind == "untrained")
        )
        frozen = study.trained(name if kind == "untrained" else market, problem, config)
        policy, solution = self.rules[kind](problem) if kind in self.rules else None, solve(problem)
        value = solution.evaluate(policy or frozen.policy.cpu())
        return SolvedCase(frozen, policy, solution.certainty_equivalent, value.loss_bp_per_year)


def _judge(certificate: CertificateRecord, case: SolvedCase) -> Row:
    loss, optimum = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
    true_loss, true_optimum = case.loss_bp, case.optimum
    error = true_optimum * math.expm1(1e-4 * _REFERENCE_ERROR * case.run.problem.horizon)
    held = {
        "loss_lower": holds(loss.lower, true_loss, "lower", _REFERENCE_ERROR),
        "loss_upper": holds(loss.upper, true_loss, "upper", _REFERENCE_ERROR),
        "optimum_lower": holds(optimum.lower, true_optimum, "lower", error),
        "optimum_upper": holds(optimum.upper, true_optimum, "upper", error),
    }
    return {"held": held, "true_loss": true_loss, "lower": loss.lower, "upper": loss.upper}
