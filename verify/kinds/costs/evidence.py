"""The calibration and test passes with costs. Several policies can share one pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, cast

import torch
from torch import Tensor

from samegrid.engine.banks import Bank, Shocks
from samegrid.errors import Failure
from samegrid.jobs import ranks
from samegrid.kinds.costs.books import Book, Books
from samegrid.kinds.costs.dual import TradingDual
from samegrid.kinds.costs.walk import HoldingsPolicy, block_paths, walk
from samegrid.model.constraints import Array
from samegrid.model.utility import ResidualMeans
from verify.bounds.far_paths import FarPaths, far_paths, where_defined
from verify.bounds.feasibility import with_market_checked
from verify.bounds.moments import Moments
from verify.core.passes import BLOCKS_A_ROUND, OF_THE_COMPANION, RESIDUAL_CAP, Evidence
from verify.kinds.costs.rounding import rounding_allowance
from verify.policies.findings import NOTHING_HIDDEN, Findings
from verify.policies.importance import start_weight
from verify.settings import Settings


@dataclass(frozen=True)
class Calibration:
    log_y: float
    level: float  # near the companion's log certainty equivalent
    relative_residual: float  # the companion's residual over y, roughly

    @property
    def y(self) -> float:
        return math.exp(self.log_y)


@dataclass(frozen=True)
class TradingEvidence:
    """What the test bank showed of one policy. The arrays are summed over paths."""

    common: Evidence
    trades: Array  # the ledger's entries, (dates, assets)
    traded: Array  # |Δ| at each date and at the horizon, (dates + 1, assets)
    weights: Array  # of the paths in ``traded``, (dates + 1,)

    def __add__(self, other: "TradingEvidence") -> "TradingEvidence":
        return TradingEvidence(
            self.common + other.common,
            self.trades + other.trades,
            self.traded + other.traded,
            self.weights + other.weights,
        )


@dataclass(frozen=True)
class Bench:
    """A dual and the banks that it is read on. With no policies, its companion is audited."""

    dual: TradingDual
    settings: Settings
    seed: int
    device: torch.device

    def books(
        self, shocks: Shocks, policies: Sequence[HoldingsPolicy] = (), start: Tensor | None = None
    ) -> Books:
        shifted, narrow = self.settings.sampling == "shifted", self.settings.narrow
        steps = walk(self.dual, shocks, policies, shifted=shifted, narrow=narrow)
        checked = with_market_checked(self.dual.problem, cast(Any, steps))
        return Books(self.dual.problem, shocks, len(policies), start).book(cast(Any, checked))

    def blocks(self, bank: Bank, count: int) -> list[Shocks]:
        whole = Shocks(self.seed, bank, 0, 0, count, self.device)
        return whole.split(block_paths(self.dual.problem, self.device))

    def calibrate(self) -> Calibration:
        def figures(shocks: Shocks) -> Tensor:
            books = self.books(shocks)
            rounding_allowance(books, books.companion)
            parts = books.residual_figures(books.companion), books.hedged_log_wealth()[None]
            return torch.cat(parts).cpu()

        blocks = self.blocks(Bank.CALIBRATION, self.settings.calibration_paths)
        *parts, level = torch.cat(ranks.shared_map(figures, blocks), dim=1).mean(1)
        means = ResidualMeans(*parts)
        utility, controlled = self.dual.problem.utility, self.settings.calibration == "controlled"
        log_y = float(utility.best_log_y(means.dual_payoff, means.budget if controlled else 1.0))
        if not (abs(log_y) < 300 and abs(utility.weight_power * level) < 300):
            raise Failure(
                "the dual cannot be calibrated: utility overflows or vanishes on its paths. Check "
                "the problem's units, or shorten the horizon."
            )
        return Calibration(
            log_y, float(level), float(utility.least_residual(means)) / math.exp(log_y)
        )

    def test(
        self,
        calibration: Calibration,
        policies: Sequence[HoldingsPolicy],
        findings: Findings = NOTHING_HIDDEN,
    ) -> list[TradingEvidence]:
        """Blocks are merged in order and in rounds: any ranks give one result, in flat memory."""

        def block(plain: Shocks) -> list[TradingEvidence]:
            shocks = findings.aimed(plain)
            books = self.books(shocks, policies, start_weight(shocks))
            return [_evidence(books, book, calibration) for book in books.audited]

        def merged(parts: Sequence[list[TradingEvidence]]) -> list[TradingEvidence]:
            return [reduce(add, own) for own in zip(*parts, strict=True)]

        blocks = self.blocks(Bank.TEST, self.settings.paths)
        rounds = (blocks[at : at + BLOCKS_A_ROUND] for at in range(0, len(blocks), BLOCKS_A_ROUND))
        seen = merged([merged(ranks.shared_map(block, some, "residual")) for some in rounds])

        def extended(far: FarPaths | None) -> list[TradingEvidence]:
            if far is None:
                return seen
            # A policy that was searched has had its own remote paths.
            books = self.books(far, () if findings.searched else policies)
            results = []
            for evidence, book in zip(seen, books.audited, strict=True):
                rounding_allowance(books, book)
                values, samples = summands(books, book, calibration), evidence.common.samples
                names = OF_THE_COMPANION if findings.searched else tuple(values)
                samples = samples | {
                    name: far.extend(samples[name], values[name]) for name in names
                }
                results.append(replace(evidence, common=replace(evidence.common, samples=samples)))
            return results

        problem = self.dual.problem
        return where_defined(problem, far_paths(problem, 0, self.seed, self.device), extended)


def summands(books: Books, book: Book, calibration: Calibration) -> dict[str, Tensor]:
    """Every figure whose mean a statement needs."""
    utility, y, log_y = books.problem.utility, calibration.y, calibration.log_y
    companion, level = books.companion, calibration.level
    residual, own_residual = books.residual(book, log_y), books.residual(companion, log_y)
    dual_value = y + utility.conjugate(log_y + books.log_deflator, books.log_weight)
    primal_value = utility.value(book.log_wealth, books.log_weight)
    # The companion's J with its controls, and D as J plus the residual.
    value = utility.value(residual.new_tensor(level))
    value = value + math.exp(utility.weight_power * level) * books.companion_gain(level)
    bound = value + own_residual
    if not utility.myopic:  # as the means of X^(1-γ) and H^p
        value = utility.weight_power * value
        bound = utility.dual_power * y**-utility.dual_power * (y - bound)
    return {
        "residual": residual,
        "fenchel": books.fenchel(book, log_y),
        "utility": books.utility_weight(book),
        "companion_utility": books.utility_weight(companion),
        "budget": books.budget(book),
        "companion_residual": own_residual,
        "companion_budget": books.budget(companion),
        "policy_gap": residual - own_residual,
        "capped_policy_gap": residual.nan_to_num(0.0).clamp(max=RESIDUAL_CAP * y) - own_residual,
        "dual_moment": bound,
        "companion_value": value,
        "utility_gap": utility.value(companion.log_wealth, books.log_weight) - primal_value,
        "common": dual_value - primal_value,
        "dual_value": dual_value,
        "primal_value": primal_value,
    }


def _evidence(books: Books, book: Book, calibration: Calibration) -> TradingEvidence:
    samples, y = summands(books, book, calibration), calibration.y
    rows, trades, traded, weights = (
        torch.stack(entries).cpu().numpy()
        for entries in (book.rows, book.trades, book.traded, books.weights)
    )
    common = Evidence(
        dict(zip(samples, Moments.of_rows(torch.stack(list(samples.values()))), strict=True)),
        (Moments.of(samples["dual_value"][::2]), Moments.of(samples["primal_value"][1::2])),
        y * rows,
        0.0,
        y * rounding_allowance(books, book),
    )
    return TradingEvidence(common, y * trades, traded, weights)
