"""Hundreds of small certificates against a dynamic program: do their four bounds hold?"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from scipy.stats import binomtest
from torch import Tensor

from samegrid.errors import InputError, suggestion
from samegrid.jobs import ranks
from samegrid.model.problem import Problem
from samegrid.reference import solve
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.studies.context import Row, StudyContext
from samegrid_workflows.studies.truth import holds
from verify.bounds.rare_outcomes import fewest_paths
from verify.certificate import CertificateRecord

_BATCH, _SIGNIFICANCE = 10, 0.05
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

    markets: dict[str, Callable[[], Problem]]
    rules: dict[str, Callable[[Problem], Any]]

    @property
    def names(self) -> list[str]:
        kinds = "trained", "untrained", *self.rules
        return [f"{market}-{kind}" for market in self.markets for kind in kinds]

    def run(self, study: StudyContext) -> bool:
        """Whether no case holds significantly less often than stated."""
        for name in study.sizes["cases"]:
            if name not in self.names:
                raise InputError(
                    f"study.cases has the unknown case {name!r}. {suggestion(name, self.names)}"
                )
        outcomes = {name: self._outcomes(study, name) for name in study.sizes["cases"]}
        outcomes["every case"] = [outcome for part in outcomes.values() for outcome in part]
        nominal = study.plan.default.verify.confidence
        rows = [_row(name, part, nominal) for name, part in outcomes.items()]
        study.table(study.plan.name, rows)
        return all(row["p_value"] >= _SIGNIFICANCE / len(rows) for row in rows)

    def _outcomes(self, study: StudyContext, name: str) -> list[Row]:
        case, config = cache(partial(self._case, study, name)), study.plan.default
        first, count = config.seed + 1, study.sizes["replications"]

        def batch(seeds: Sequence[int]) -> list[Row]:
            # Cases would share their luck if they shared their seeds.
            offset = 2**25 * self.names.index(name)
            audit = partial(
                study.certify,
                case().run,
                config,
                case().policy,
                paths=max(study.sizes["paths"], fewest_paths(case().run.problem)),
                calibration_paths=study.sizes["calibration_paths"],
                states=0,
                baseline_paths=0,
            )
            return [_judge(audit(seed=offset + seed), case()) for seed in seeds]

        batches = [
            range(first + i, first + min(i + _BATCH, count)) for i in range(0, count, _BATCH)
        ]
        keys = {f"{name}-{seeds[0]}-{seeds[-1]}": seeds for seeds in batches}
        if not all(study.is_kept(key) for key in keys):
            case()  # all ranks train together, and then each takes its own seeds
        parts = ranks.shared_map(
            lambda key: study.kept(key, partial(batch, keys[key])), list(keys), name
        )
        return [outcome for part in parts for outcome in part]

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


def _row(name: str, outcomes: list[Row], nominal: float) -> Row:
    """A certificate that withholds everything cannot be false, so it is not counted as holding."""
    verdicts = [outcome["held"] for outcome in outcomes]
    stated = [held for held in verdicts if any(value is not None for value in held.values())]
    true = sum(False not in held.values() for held in stated)
    test = binomtest(true, len(stated), nominal, alternative="less") if stated else None
    row = {
        "case": name,
        "certificates": len(outcomes),
        "whole": sum(None not in held.values() for held in verdicts),
        "stated": len(stated),
        "held": true,
        **{f"false_{key}": sum(held[key] is False for held in verdicts) for key in verdicts[0]},
        "p_value": float(test.pvalue) if test else 1.0,
    }
    if len({outcome["true_loss"] for outcome in outcomes}) > 1:
        return row
    for side in ("lower", "upper"):
        bounds = sorted(outcome[side] for outcome in outcomes if outcome[side] is not None)
        row[f"median_{side}_bp"] = bounds[len(bounds) // 2] if bounds else None
    return row | {"true_loss_bp": outcomes[0]["true_loss"]}
