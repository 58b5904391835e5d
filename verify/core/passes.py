"""The calibration and test passes over the whole horizon, in blocks that ranks share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.engine.laws import Law
from samegrid.engine.walk import Step, walk
from samegrid.jobs import ranks
from samegrid.kinds.frictionless.accounts import Accounts
from samegrid.kinds.frictionless.dual import Dual
from samegrid.model.constraints import Array
from samegrid.networks.base import Policy
from samegrid.runs.sizing import block_paths
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.feasibility import rounding_allowance, with_market_checked
from verify.bounds.moments import Moments
from verify.core.calibration import (
    Calibration,
    calibrate,
    calibration_figures,
    companion_value,
    dual_moment,
)
from verify.kinds.frictionless.log_value import Growth, GrowthFit
from verify.policies.findings import NOTHING_HIDDEN, Findings
from verify.policies.importance import start_weight
from verify.settings import Settings

RESIDUAL_CAP = 100.0  # in units of y
BLOCKS_A_ROUND = 256
OF_THE_COMPANION = "companion_residual", "companion_value", "dual_moment"


@dataclass(frozen=True)
class Audit:
    """What stays the same throughout one certificate."""

    dual: Dual
    policy: Policy
    settings: Settings
    seed: int
    device: torch.device

    def shocks(self, bank: Bank, count: int, step: int = 0) -> Shocks:
        return Shocks(self.seed, bank, step, 0, count, self.device)

    def blocks(self, bank: Bank, count: int) -> list[Shocks]:
        """Runs of paths small enough for a CPU's cache, or large enough to fill a GPU."""
        on_cpu = block_paths(len(self.dual.problem.market.assets))
        return self.shocks(bank, count).split(on_cpu if self.device.type == "cpu" else 2**16)

    def law(self, shifted: Law) -> Law:
        return shifted if self.settings.sampling == "shifted" else Law.REAL

    def accounts(self, paths: int, start: Tensor | None = None) -> Accounts:
        return Accounts(self.dual.problem, paths, self.device, self.settings.narrow, start)


@dataclass(frozen=True)
class Evidence:
    """What the test bank showed."""

    samples: dict[str, Moments]
    halves: tuple[Moments, Moments]  # D on the even paths and J on the odd ones
    ledger: Array  # (dates, rows), summed over paths
    unassigned: float  # summed over paths
    allowance: float  # absolute

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            {name: sample + other.samples[name] for name, sample in self.samples.items()},
            (self.halves[0] + other.halves[0], self.halves[1] + other.halves[1]),
            self.ledger + other.ledger,
            self.unassigned + other.unassigned,
            max(self.allowance, other.allowance),
        )


def calibration_pass(audit: Audit) -> Calibration:
    utility = audit.dual.problem.utility

    def block(shocks: Shocks) -> list[torch.Tensor]:
        steps, growth = walk(audit.dual, [shocks], audit.law(Law.COMPANION)), Growth()
        accounts = audit.accounts(shocks.count)
        rounding_allowance(accounts.book(growth.following(steps) if utility.myopic else steps))
        return [
            calibration_figures(accounts),
            *([growth.figures().cpu()] if utility.myopic else []),
        ]

    blocks = audit.blocks(Bank.CALIBRATION, audit.settings.calibration_paths)
    figures, *growth = (
        torch.cat(parts, dim=1) for parts in zip(*ranks.shared_map(block, blocks), strict=True)
    )
    calibration = calibrate(figures, utility, audit.settings)
    return replace(calibration, growth=GrowthFit.of(*growth)) if growth else calibration


def policy_summand(
    audit: Audit, calibration: Calibration
) -> Callable[[Shocks, Tensor | None], Tensor]:
    """Z over y on any paths, given the log weights that they start with."""

    def summand(shocks: Shocks, start: Tensor | None) -> Tensor:
        steps = walk(audit.dual, [shocks], Law.POLICY, audit.policy)
        accounts = audit.accounts(shocks.count, start).book(steps)
        rounding_allowance(accounts)
        return accounts.residual(accounts.policy, calibration.log_y) / calibration.y

    return summand


def residual_pass(
    audit: Audit, calibration: Calibration, findings: Findings = NOTHING_HIDDEN
) -> Evidence:
    """Blocks are merged in order and in rounds: any ranks give one result, in flat memory."""
    blocks = audit.blocks(Bank.TEST, audit.settings.paths)
    rounds = (
        ranks.shared_map(
            lambda shocks: _evidence(audit, calibration, findings.aimed(shocks)),
            blocks[first : first + BLOCKS_A_ROUND],
            "residual",
        )
        for first in range(0, len(blocks), BLOCKS_A_ROUND)
    )
    evidence = reduce(add, (reduce(add, parts) for parts in rounds))

    def extended(far: FarPaths | None) -> Evidence:
        if far is None:
            return evidence
        # A policy that was searched has had its own remote paths.
        law, policy = (Law.COMPANION, None) if findings.searched else (Law.POLICY, audit.policy)
        steps = walk(audit.dual, [far], audit.law(law), policy)
        accounts = audit.accounts(far.count)
        values = _summands(calibration, steps, accounts)
        rounding_allowance(accounts)
        names = OF_THE_COMPANION if findings.searched else tuple(values)
        samples = {name: far.extend(evidence.samples[name], values[name]) for name in names}
        return replace(evidence, samples=evidence.samples | samples)

    problem = audit.dual.problem
    return where_defined(problem, far_paths(problem, 0, audit.seed, audit.device), extended)


def _summands(
    calibration: Calibration, steps: Iterator[Step], accounts: Accounts
) -> dict[str, Tensor]:
    """Book the steps, and return every figure whose mean a statement needs."""
    problem, y, log_y, growth = accounts.problem, calibration.y, calibration.log_y, Growth()
    if calibration.growth is not None:
        steps = growth.following(steps)
    accounts.book(with_market_checked(problem, steps))
    policy, companion = accounts.policy, accounts.companion
    residual, own_residual = accounts.residual(policy, log_y), accounts.residual(companion, log_y)
    dual_value = y + problem.utility.conjugate(log_y + accounts.log_deflator, accounts.log_weight)
    primal_value = problem.utility.value(policy.log_wealth, accounts.log_weight)
    samples = {
        "residual": residual,
        "fenchel": accounts.fenchel(policy.log_wealth, log_y),
        "utility": accounts.utility_weight(policy),
        "companion_utility": accounts.utility_weight(companion),
        "budget": accounts.budget(policy),
        "companion_residual": own_residual,
        "companion_budget": accounts.budget(companion),
        "policy_gap": residual - own_residual,
        "capped_policy_gap": residual.nan_to_num(0.0).clamp(max=RESIDUAL_CAP * y) - own_residual,
        "dual_moment": dual_moment(accounts, calibration),
        "companion_value": companion_value(accounts, calibration),
        "utility_gap": problem.utility.value(companion.log_wealth, accounts.log_weight)
        - primal_value,
        "common": dual_value - primal_value,
        "dual_value": dual_value,
        "primal_value": primal_value,
    }
    if calibration.growth is not None:
        # J and D themselves take the place of the two moments.
        samples["companion_value"] = calibration.growth.summand(growth, accounts.log_weight)
        samples["dual_moment"] = samples["companion_value"] + own_residual
    return samples


def _evidence(audit: Audit, calibration: Calibration, shocks: Shocks) -> Evidence:
    accounts = audit.accounts(shocks.count, start_weight(shocks))
    steps = walk(audit.dual, [shocks], audit.law(Law.POLICY), audit.policy)
    samples = _summands(calibration, steps, accounts)
    policy, y = accounts.policy, calibration.y
    return Evidence(
        dict(zip(samples, Moments.of_rows(torch.stack(list(samples.values()))), strict=True)),
        (Moments.of(samples["dual_value"][::2]), Moments.of(samples["primal_value"][1::2])),
        y * torch.stack(policy.ledger).cpu().numpy(),
        y * float(policy.unassigned),
        y * rounding_allowance(accounts),
    )
