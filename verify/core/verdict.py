"""Accept, reject or undecided against a declared tolerance, and what would settle it.

Proof: docs/method.md, "Value and loss".
"""

import math

from verify.certificate import Bracket, Radius, Residual, Verdict
from verify.outward import upward
from verify.settings import Tolerance


def decide(
    tolerance: Tolerance,
    residual: Residual,
    loss: Bracket,
    radius: Radius,
    paths: int,
    horizon: float,
) -> tuple[Verdict | None, list[str]]:
    """Only a loss can be rejected: nothing bounds the distance from below."""
    if tolerance == Tolerance():
        return None, []
    percent = loss.as_percent(horizon)
    losses = (loss, tolerance.loss_bp), (percent, tolerance.loss_percent)
    if any(limit is not None and (bracket.lower or 0.0) > limit for bracket, limit in losses):
        return "reject", []
    radii = [value for value in radius.assets.values() if value is not None]
    widest = max(radii) if radii else None
    advice = []
    # The loss is about linear in the residual, and a radius goes with its root.
    for name, bound, limit, power in (
        ("loss", loss.upper, tolerance.loss_bp, 1),
        ("loss", percent.upper, tolerance.loss_percent, 1),
        ("radius", widest, tolerance.radius, 2),
    ):
        if limit is None or (bound is not None and bound <= limit):
            continue
        if bound is None or residual.upper is None:
            why = radius.reason if name == "radius" else "see the warnings"
            advice.append(f"The {name} is withheld: {why}.")
        else:
            needed = residual.upper * (limit / bound) ** power
            remedy = _remedy(residual, residual.upper, needed, paths)
            advice.append(f"The {name} bound is {upward(bound, 3)}, above {limit:g}. {remedy}")
    if not advice:
        return "accept", []
    return "undecided", [*advice, "Give each new attempt its own verify.seed."]


def _remedy(residual: Residual, upper: float, needed: float, paths: int) -> str:
    room = needed - residual.mean - residual.rounding_allowance
    if needed <= 2 * residual.rounding_allowance:
        return "That is below what rounding lets anyone certify; declare a wider tolerance."
    if room > 0:
        factor = max(2.0, 2 * ((upper - residual.mean) / room) ** 2)
        enough = 2 ** math.ceil(math.log2(paths * factor))
        return f"Sampling error decides it: try verify.paths={enough}."
    if residual.mean - residual.companion_mean > needed:
        return "The policy itself falls short: train it longer (recipe.policy.steps) or change it."
    return (
        "The dual is too loose: train it longer (recipe.dual.steps). If the residual stays, it is "
        "the floor of this grid, and more steps a year lower it."
    )
