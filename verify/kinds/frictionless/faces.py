"""Which rows bind at one state: relax a row for one step, and beat the dual bound.

Proof: docs/method.md, "Binding" and "Rows that block each other".
"""

import numpy as np
import torch

from verify.bounds.confidence import lower_bound, reason_to_withhold
from verify.bounds.moments import Moments
from verify.certificate import Face
from verify.kinds.frictionless.geometry import Geometry
from verify.kinds.frictionless.relaxations import Relaxed
from verify.kinds.frictionless.restart import Restart
from verify.settings import Settings

_ENTRIES_A_BATCH = 2**18


def face_gains(
    restart: Restart, candidates: list[Relaxed], alpha: float, settings: Settings
) -> list[float]:
    """Simultaneous lower bounds on ``J(action, then a feasible policy) - D``."""
    ledger = restart.ledger
    paired = settings.faces == "paired"
    account = ledger.audited[0]
    utility, budget = restart.checks(account)
    # The paper's family has every row and size, whether or not a test is worth running.
    family = (
        len(ledger.problem.constraints.names) * len(settings.relaxations)
        if paired
        else len(candidates)
    )
    size = max(1, _ENTRIES_A_BATCH // settings.state_paths)
    gains = []
    for first in range(0, len(candidates), size):
        actions = torch.stack([candidate.action for candidate in candidates[first : first + size]])
        if paired:
            costs = restart.summand(account).expand(len(actions), -1)
            summands = restart.utility_gains(actions) - costs
        else:
            costs, residuals = restart.residuals(actions)
            summands = -residuals
        for cost, summand in zip(Moments.of_rows(costs), Moments.of_rows(summands), strict=True):
            if reason_to_withhold(cost, utility, budget, restart.allowance):
                gains.append(-np.inf)
            else:
                gains.append(
                    lower_bound(summand, alpha / family, "face", settings) - 2 * restart.allowance
                )
    return gains


def binding_faces(
    geometry: Geometry,
    candidates: list[Relaxed],
    gains: list[float],
    value_of_premium: float | None,
) -> dict[int, Face]:
    """The rows that must bind. ``value_of_premium`` is an upper bound on ``h q*``."""
    faces: dict[int, Face] = {}
    proved = [(entry, gain) for entry, gain in zip(candidates, gains, strict=True) if gain > 0]
    # In rising order of the secant, so that each row keeps its best.
    for entry, gain in sorted(proved, key=lambda pair: pair[1] / pair[0].excess):
        if len(entry.rows) == 1:
            premium = None if value_of_premium is None else gain / entry.excess / value_of_premium
            faces[entry.rows[0]] = Face("binding", premium, entry.excess)
    held = geometry.held(list(faces))
    for entry, _ in proved:
        # One of the group binds. If the rows proved so far make them one limit, all of them do;
        # their multipliers can be traded against each other, so none is bounded above zero.
        if len(entry.rows) > 1 and geometry.same_halfspaces(list(entry.rows), held) == [entry.rows]:
            faces |= dict.fromkeys(entry.rows, Face("binding"))
    return faces
