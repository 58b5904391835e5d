"""A fixed certificate beside the exact answer."""

from collections import Counter
from typing import Any

import numpy as np
import torch

from samegrid.kinds.frictionless.hedge import HedgePolicy
from samegrid.reference import PolicyError, Solution
from samegrid.runs.frozen import FrozenRun
from verify.certificate import CertificateRecord, StateStatement
from verify.kinds.frictionless.radius import hybrid_term

# The reference's own accuracy.
_WEIGHT_ERROR, _VALUE_ERROR, _CONTINUATION_ERROR = 1e-9, 1e-9, 1e-10


def policy_error(
    solution: Solution, run: FrozenRun, paths: int, hybrid: bool = False
) -> PolicyError:
    """In the norm of the hybrid radius if asked; by simulation if the policy reads wealth."""

    def extra(step: int, predictors: np.ndarray) -> np.ndarray:
        return hybrid_term(run.problem, step, torch.tensor(predictors)).numpy()

    if isinstance(run.policy, HedgePolicy):
        return solution.evaluate(run.policy, extra_weight=extra if hybrid else None)
    return solution.evaluate_by_simulation(
        run.policy, paths, 0, extra_weight=extra if hybrid else None
    )


def state_counts(solution: Solution, states: list[StateStatement]) -> Counter[str]:
    """How many statements were made, could have been made, and are false."""
    counts: Counter[str] = Counter()
    for state in states:
        at, bracket = (state.step, [state.predictors]), state.continuation
        if bracket.lower is not None and bracket.upper is not None:
            exact = solution.continuation(*at)[0]
            counts["continuations"] += 1
            counts["false_continuations"] += not (
                bracket.lower * (1 - _CONTINUATION_ERROR)
                <= exact
                <= bracket.upper * (1 + _CONTINUATION_ERROR)
            )
        for (low, high), weight in zip(
            state.optimal_weights.values(), solution.weights(*at)[0], strict=True
        ):
            if low is not None and high is not None:
                counts["intervals"] += 1
                counts["false_intervals"] += (
                    not low - _WEIGHT_ERROR <= weight <= high + _WEIGHT_ERROR
                )
        truths = zip(
            state.faces.values(), solution.active(*at)[0], solution.multipliers(*at)[0], strict=True
        )
        for face, active, multiplier in truths:
            if face.verdict == "fixed":
                continue
            truth = "binding" if active else "slack"
            counts[f"truly_{truth}"] += 1
            counts[f"found_{truth}"] += face.verdict == truth
            counts["false_faces"] += face.verdict not in (truth, "unresolved")
            if face.multiplier_lower:
                counts["multipliers"] += 1
                counts["false_multipliers"] += bool(
                    face.multiplier_lower > multiplier + _WEIGHT_ERROR
                )
    return counts


def holds(bound: float | None, truth: float, side: str, error: float = 0.0) -> bool | None:
    """None for a bound that was withheld. ``side`` is ``lower`` or ``upper``."""
    if bound is None:
        return None
    return bool(bound <= truth + error if side == "lower" else bound >= truth - error)


def optimum_holds(
    certificate: CertificateRecord, solution: Solution
) -> tuple[bool | None, bool | None]:
    value, truth = certificate.optimal_certainty_equivalent, solution.certainty_equivalent
    error = _VALUE_ERROR if solution.problem.market.predictors else 0.0
    return holds(value.lower, truth, "lower", error), holds(value.upper, truth, "upper", error)


def comparison(
    certificate: CertificateRecord, solution: Solution, error: PolicyError
) -> dict[str, Any]:
    radius, counts = certificate.radius.covariance, state_counts(solution, certificate.states)
    row = {
        "residual_upper": certificate.residual.upper,
        "true_loss": error.loss,
        "radius": radius,
        "error": error.covariance_distance,
        "radius_over_error": None if radius is None else radius / error.covariance_distance,
    }
    if not certificate.states:
        return row
    found = {
        key: counts[key] for key in ("found_binding", "truly_binding", "found_slack", "truly_slack")
    }
    return row | found | {"false": sum(n for key, n in counts.items() if key.startswith("false"))}
