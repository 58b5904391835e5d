"""The calibration pass and the test pass over the whole horizon, in blocks that ranks share.

Proof: docs/method.md, "The residual" and "Confidence".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.ledger import PathLedger
from samegrid.engine.protocols import AnyPolicy
from samegrid.jobs import ranks
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.moments import Moments
from verify.bounds.rare_sequences import unseen_shares
from verify.core.context import AuditContext, CalibrationT, LedgerT
from verify.core.evidence import OF_THE_DUAL, Calibration, Evidence, Summands, summands_of
from verify.core.feasibility import rounding_allowance
from verify.core.unseen_sequences import with_unseen_sequences
from verify.policies.findings import NOTHING_HIDDEN, Findings
from verify.policies.importance import start_weight

_BLOCKS_A_ROUND = 256


def calibration_pass(audit: AuditContext[LedgerT, CalibrationT]) -> CalibrationT:
    def figures(shocks: Shocks) -> Tensor:
        ledger = audit.book(audit.walk([shocks]))
        rounding_allowance(ledger, ledger.companion)  # for its checks, which raise
        return audit.calibration_figures(ledger).cpu()

    blocks = audit.blocks(Bank.CALIBRATION, audit.settings.calibration_paths)
    return audit.calibrate(torch.cat(ranks.shared_map(figures, blocks), dim=1))


def policy_summand(
    audit: AuditContext, calibration: Calibration, policy: AnyPolicy
) -> Callable[[Shocks, Tensor | None], Tensor]:
    """Z over y on any paths, given the log weights that they start with."""
    shifted = audit.changed(sampling="shifted")

    def summand(shocks: Shocks, start: Tensor | None) -> Tensor:
        ledger = PathLedger.of(shifted.walk([shocks], [policy]), start)
        rounding_allowance(ledger, ledger.policies[0])  # for its checks, which raise
        return ledger.residual(ledger.policies[0], calibration.log_y) / calibration.y

    return summand


def residual_pass(
    audit: AuditContext,
    calibration: Calibration,
    policies: Sequence[AnyPolicy],
    findings: Findings = NOTHING_HIDDEN,
) -> list[Evidence]:
    """Read the test bank. The evidence is for each policy, or with none for the companion.

    Blocks are merged in order and in rounds: any ranks give one result, in flat memory.
    """

    def block(plain: Shocks) -> list[Evidence]:
        shocks = findings.applied_to(plain)
        ledger = audit.book(audit.walk([shocks], policies), start_weight(shocks))
        return [
            Evidence.of(summands, ledger.entries(account, calibration.log_y), allowance)
            for account, (summands, allowance) in zip(ledger.audited, read(ledger), strict=True)
        ]

    def read(ledger: PathLedger) -> list[tuple[Summands[Tensor], float]]:
        values = audit.value_summands(ledger, calibration)
        return [
            (
                summands_of(ledger, account, calibration.log_y, *values),
                calibration.y * rounding_allowance(ledger, account),
            )
            for account in ledger.audited
        ]

    def merged(parts: Sequence[list[Evidence]]) -> list[Evidence]:
        return [reduce(add, own) for own in zip(*parts, strict=True)]

    blocks = audit.blocks(Bank.TEST, audit.settings.paths)
    rounds = (blocks[at : at + _BLOCKS_A_ROUND] for at in range(0, len(blocks), _BLOCKS_A_ROUND))
    seen = merged([merged(ranks.shared_map(block, some, "residual")) for some in rounds])

    def with_far_paths(far: FarPaths | None) -> list[Evidence]:
        """Far paths enter no mean. They only widen the margin for what the bank has not seen."""
        if far is None:
            return seen
        # A policy that was searched has had its own remote paths.
        names = OF_THE_DUAL if findings.searched else Summands._fields
        ledger = audit.book(audit.walk([far], () if findings.searched else policies))
        found = read(ledger) * (len(seen) if findings.searched else 1)  # the dual's serve them all
        return [
            replace(evidence, samples=_extended(far, evidence.samples, summands, names))
            for evidence, (summands, _) in zip(seen, found, strict=True)
        ]

    far = far_paths(audit.problem, 0, audit.seed, audit.device)
    extended = where_defined(audit.problem, far, with_far_paths)
    bank = audit.shocks(Bank.TEST, audit.settings.paths)
    bounded = () if findings.withheld or findings.ruin else policies
    companions, *own = unseen_shares(audit.problem, audit.dual, bounded, bank, findings.searched)
    return [
        with_unseen_sequences(evidence, companions, share)
        for evidence, share in zip(extended, own or [0.0] * len(extended), strict=True)
    ]


def _extended(
    far: FarPaths, samples: Summands[Moments], values: Summands[Tensor], names: Sequence[str]
) -> Summands[Moments]:
    return samples._replace(
        **{name: far.extend(getattr(samples, name), getattr(values, name)) for name in names}
    )
