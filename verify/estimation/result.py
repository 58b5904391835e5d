"""A stress test as a typed object, and as ``stress.json``. A withheld figure is None."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.storage import strict_json
from samegrid.files.typed_json import DamagedEntry, Unbounded, finite_or_null, typed
from verify.certificate import Bracket, CertificateRecord
from verify.policies.identity import same_policy

FORMAT = 2  # with cash flows; a lump sum's is 1
FILE_NAME = "stress.json"


@dataclass(frozen=True)
class Draw:
    """One plausible market, and what is lost against its own optimum."""

    index: int
    market: dict[str, Any]  # the ``market`` section of a problem file
    discarded: int  # the draws before it that had an explosive predictor
    loss_bp_per_year: Bracket  # the audited policy's
    baselines: dict[str, Bracket]
    withheld: dict[str, str]  # why an upper end is None, for ``policy`` or a baseline
    optimal_weights: dict[str, float] | None  # today's, as trained for this market
    binding: list[str]  # the rows that those weights touch
    sensitivity: dict[str, dict[str, Unbounded]]  # bp a year, by kind of estimate and then by name
    risk_limit_scale: float = 1.0  # by which the limits on risk are widened in this market
    loss_percent: Bracket | None = None  # with cash flows
    optimal_spending: float | None = None  # today's, as trained for this market


@dataclass(frozen=True)
class Statement:
    """One policy's loss over the draws, in basis points a year or in percent."""

    median: Bracket  # of these draws
    median_interval: Bracket  # of all plausible markets, at the confidence
    share: float  # at the confidence, in this share of plausible markets it loses...
    at_most: float | None
    unbounded_draws: int

    def as_percent(self, horizon: float) -> "Statement":
        if self.median.as_percent(horizon).lower == 100:  # ruin, which has no bound in basis points
            least = self.median_interval.as_percent(horizon).lower
            return Statement(Bracket(100.0, 100.0), Bracket(least, 100.0), self.share, 100.0, 0)
        return replace(
            self,
            median=self.median.as_percent(horizon),
            median_interval=self.median_interval.as_percent(horizon),
            at_most=Bracket(None, self.at_most).as_percent(horizon).upper,
        )


@dataclass(frozen=True)
class Spread:
    """Of today's optimal spending, or one weight: the 5%, 50% and 95% points of the draws."""

    low: float
    median: float
    high: float
    fitted: float  # the trained policy's, in the market as estimated


@dataclass(frozen=True)
class StressCalibration:
    """How the draws' "at most" figure fared for the myopic rule, in simulated histories."""

    histories: int
    exceeded: float | None  # the share in which the true loss was higher; None if none was fitted
    factor: float  # by which every ``at_most`` is raised
    understates: bool  # the shortfall is large enough for a warning
    unmeasured: str | None = None  # what the problem has and the simulated histories lack


@dataclass(frozen=True)
class StressResult:
    confidence: float
    loss_bp_per_year: Statement  # the audited policy's
    baselines: dict[str, Statement]
    optimal_weights: dict[str, Spread]
    binding: dict[str, float]  # the share of draws in which each row binds today
    sensitivity: dict[str, float]  # each kind of estimate's share of the damage
    leading_estimates: dict[str, float]  # the single estimates with the largest shares
    estimation: dict[str, Any]
    method: str
    warnings: list[str]
    provenance: dict[str, Any]
    draws: list[Draw]
    format: int = 1
    calibration: StressCalibration | None = None  # None in a file from before the check
    what_if: bool = False  # ``estimation`` is not the problem's own record
    recorded_years: float | None = None  # of the problem's own record, if it has one
    # With cash flows, in percent of the whole plan:
    loss_percent: Statement | None = None
    baselines_percent: dict[str, Statement] = field(default_factory=dict)
    optimal_spending: Spread | None = None

    @property
    def shown(self) -> tuple[Statement, dict[str, Statement]]:
        """The policy's loss and the baselines', in the unit that suits the problem."""
        if self.loss_percent is None:
            return self.loss_bp_per_year, self.baselines
        return self.loss_percent, self.baselines_percent

    @property
    def is_for_reports(self) -> bool:
        """A what-if counts only if the problem has no estimation record of its own."""
        return not self.what_if or self.recorded_years is None

    def to_json(self) -> str:
        content = asdict(self)
        own = {entry.name: content[entry.name] for entry in fields(StressResult)}
        return strict_json({"format": self.format} | finite_or_null(own))

    @classmethod
    def read(cls, path: str | Path) -> "StressResult":
        try:
            content = json.loads(Path(path).read_text("utf-8-sig"))
            if content["format"] > FORMAT:
                raise InputError(
                    f"{path} has the newer format {content['format']}. Upgrade samegrid."
                )
            result: StressResult = typed(StressResult, content, "")
            return result
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, DamagedEntry, RecursionError):
            raise InputError(f"{path} is missing, damaged or not a stress test.") from None

    def is_about(self, certificate: CertificateRecord) -> bool:
        return same_policy(self.provenance, certificate.provenance)


def results_in(folder: Path) -> Iterator[StressResult]:
    """A folder's stress test, and then those that it replaced, the latest first."""
    earlier = folder.glob(f"audits/earlier*/{FILE_NAME}")
    latest_first = sorted(earlier, key=lambda path: (len(str(path)), path), reverse=True)
    for path in (folder / FILE_NAME, *latest_first):
        with suppress(InputError):  # a damaged file is passed over
            yield StressResult.read(path)


def stress_in(folder: Path, certificate: CertificateRecord) -> StressResult | None:
    """The stress test that a run folder holds for the certificate's policy, if it holds one."""
    for place in (folder, *sorted(folder.glob("audits/*-stress"))):
        for result in results_in(place):
            if not result.is_about(certificate):
                break
            if result.is_for_reports:
                return result
    return None
