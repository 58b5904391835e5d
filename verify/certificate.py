"""The certificate as a typed object, and as strict JSON. A withheld figure is None."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files import arguments
from samegrid.files.storage import strict_json
from samegrid.files.text import read_text
from samegrid.files.typed_json import DamagedEntry, Unbounded, typed
from samegrid.files.typed_json import finite_or_null as finite_or_null

FORMAT = 2  # the newest; a certificate with nothing new is still written in format 1
MAX_CERTIFICATE_MB = 1024
_OPTIONAL_IN_FORMAT_1 = "baselines", "trades", "turnover_per_year", "costs_bp_per_year"
Verdict = Literal["accept", "reject", "undecided"]
FaceVerdict = Literal["binding", "slack", "unresolved", "fixed"]


@dataclass(frozen=True)
class Bracket:
    lower: float | None
    upper: float | None

    def as_percent(self, horizon: float) -> "Bracket":
        """A loss in basis points a year, as ``100 (1 - CE/CE*)``."""
        ends = self.lower, self.upper
        return Bracket(*(end and -100 * math.expm1(-1e-4 * end * horizon) for end in ends))


@dataclass(frozen=True)
class Estimate:
    mean: Unbounded
    standard_error: Unbounded


@dataclass(frozen=True)
class Residual:
    """``D - J`` at wealth 1. ``mean`` is ``fenchel`` plus all of ``ledger`` and ``trades``."""

    mean: Unbounded
    upper: float | None
    standard_error: Unbounded
    fenchel: Unbounded  # all that belongs to no row
    ledger: dict[str, list[Unbounded]]  # one entry a date
    companion_mean: Unbounded  # what the dual leaves even for its own companion policy
    rounding_allowance: float
    effective_paths: float
    separate: Estimate
    common_random_numbers: Estimate
    path_gain: float | None
    trades: dict[str, list[Unbounded]] | None = None  # with costs: by asset, one entry a date
    # With cash flows, ``fenchel`` by date for each of spending, bequest and borrowing.
    causes: dict[str, list[Unbounded]] | None = None


@dataclass(frozen=True)
class PeriodRadius:
    """As ``Radius``, averaged over the steps that share one set of limits."""

    first_step: int
    last_step: int
    covariance: float | None
    assets: dict[str, float | None]


@dataclass(frozen=True)
class Radius:
    """Bounds on the utility-weighted root-mean-square distance to the optimal policy.

    A state counts in proportion to ``X^(1-γ) q*`` times its real-world chance.
    """

    covariance: float | None
    assets: dict[str, float | None]
    method: str
    reason: str | None = None  # why something here is withheld
    weight_lower: float | None = None
    weight_effective_states: float | None = None
    ellipsoid: list[list[Unbounded]] | None = None  # the radius along u is √(uᵀ ellipsoid u)
    periods: list[PeriodRadius] | None = None  # where the limits change

    def along(self, direction: Mapping[str, float]) -> float | None:
        """The radius of a combination of weights, such as ``{"equity": 1, "credit": -1}``."""
        for asset in direction:
            if asset not in self.assets:
                raise InputError(f"unknown asset {asset!r}. {suggestion(asset, self.assets)}")
        if self.ellipsoid is None:
            return None
        vector = np.array([direction.get(asset, 0.0) for asset in self.assets])
        radius = math.sqrt(max(0.0, vector @ np.array(self.ellipsoid) @ vector))
        # The limits may hold each asset closer than the ellipsoid does; then Minkowski is tighter.
        own = [(abs(share), self.assets[asset]) for asset, share in direction.items() if share]
        return min(radius, sum(math.inf if size is None else share * size for share, size in own))

    def support_failure_mass(self, asset: str, least_weight: float) -> float | None:
        """The most that the states can weigh in which the policy holds ``least_weight`` or more
        of a long-only asset and the optimum holds none."""
        if least_weight <= 0:
            raise InputError(f"least_weight must be above 0; got {least_weight:g}.")
        radius = self.along({asset: 1.0})
        return None if radius is None else min(1.0, (radius / least_weight) ** 2)


@dataclass(frozen=True)
class Face:
    verdict: FaceVerdict
    multiplier_lower: float | None = 0.0  # an annual premium
    relaxation: float | None = None  # the one that gave the bound


@dataclass(frozen=True)
class StateStatement:
    """What is certified about the optimum at one state, whatever policy is under audit."""

    step: int
    predictors: list[float]
    optimal_weights: dict[str, list[float | None]]
    faces: dict[str, Face]
    included: list[str]  # assets that the optimum is certified to hold
    residual_upper: float | None
    continuation: Bracket  # q*
    withheld: str | None
    # By asset: why its interval is missing, or is no narrower than the limits.
    reasons: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Exclusion:
    """A row that binds at every date of a constant market."""

    multiplier_lower: float
    leakage_upper: float | None  # on the policy's mean slack in that row


@dataclass(frozen=True)
class Ruin:
    """A rule can leave nothing to spend, or to a bequest without a cushion. These are estimates."""

    chance: float  # with mortality counted
    standard_error: float
    earliest_age: float  # years from today, if the problem has no age
    median_age: float
    cause: str  # spending or bequest


@dataclass(frozen=True)
class Baseline:
    """A simple rule, audited against the same dual."""

    loss_bp_per_year: Bracket
    start_weights: dict[str, float]
    withheld: str | None = None
    loss_percent: Bracket | None = None  # with cash flows


@dataclass(frozen=True)
class LossByPeriod:
    """Estimates of the shares of a user's loss that each period's decisions cause."""

    steps: list[int]  # each period's first step, and then the horizon's
    shares: list[float]
    standard_errors: list[float]
    unattributed: float  # what the trained policy loses too, with the dual's own slack


@dataclass(frozen=True)
class CertificateRecord:
    """The keys of ``certificate.json``. ``verify.Certificate`` adds the ways to show them."""

    confidence: float
    verdict: Verdict | None
    tolerance: dict[str, float | None]
    advice: list[str]
    residual: Residual
    loss_bp_per_year: Bracket
    optimal_certainty_equivalent: Bracket
    radius: Radius
    start_weights: dict[str, float]  # the audited policy's
    states: list[StateStatement]
    exclusions: dict[str, Exclusion]
    warnings: list[str]
    provenance: dict[str, Any]
    format: int = 1
    turnover_per_year: float | None = None
    costs_bp_per_year: float | None = None
    baselines: dict[str, Baseline] = field(default_factory=dict)
    loss_by_period: LossByPeriod | None = None
    # With cash flows. Money is a year's spending, or if nothing is spent, final wealth.
    loss_percent: Bracket | None = None
    loss_money: Bracket | None = None
    start_spending: float | None = None  # the audited policy's
    optimal_spending: list[float | None] | None = None  # today's, from and to
    # For a user's rule on a life that spends.
    ruin: Ruin | None = None
    loss_split: dict[str, Estimate | None] | None = None  # in points of ``loss_percent``

    def __post_init__(self) -> None:
        newer = (getattr(part, key) for part in _parts(self) for key in _newer_keys(part))
        if not all(map(_is_empty, newer)):
            object.__setattr__(self, "format", FORMAT)

    def to_json(self) -> str:
        """The text of ``certificate.json``."""
        return strict_json({"format": self.format} | finite_or_null(_content(self)))

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Open a ``certificate.json`` of this or any earlier format."""
        text, _ = read_text(arguments.path(path, "path"), MAX_CERTIFICATE_MB)
        try:
            content = json.loads(text)
            if typed(int, content["format"], "format") > FORMAT:
                raise InputError(
                    f"{path} has the newer format {content['format']}. Upgrade samegrid."
                )
            certificate: Self = typed(cls, content, "")
            _check_overflow(certificate.residual)
            return certificate
        except InputError:
            raise
        except DamagedEntry as damage:
            raise InputError(
                f"{path} is damaged or not a certificate: {damage}. Copy it again, or write a new "
                "one with `samegrid verify`."
            ) from None
        except (RecursionError, ValueError, KeyError, TypeError, OverflowError):
            raise InputError(f"{path} is damaged or not a certificate.") from None


# Each record's last field in format 1. A later one is written only where it holds something.
_LAST_IN_FORMAT_1: dict[type, str] = {
    CertificateRecord: "baselines",
    Residual: "trades",
    Radius: "ellipsoid",
    StateStatement: "withheld",
    Baseline: "withheld",
}


def _newer_keys(record: Any) -> list[str]:
    last = next(name for kind, name in _LAST_IN_FORMAT_1.items() if isinstance(record, kind))
    names = [entry.name for entry in fields(record)]
    return names[names.index(last) + 1 :]


def _parts(certificate: CertificateRecord) -> list[Any]:
    own = certificate
    return [own, own.residual, own.radius, *own.states, *own.baselines.values()]


def _is_empty(value: Any) -> bool:
    return value is None or value in ({}, [])


def _content(certificate: CertificateRecord) -> dict[str, Any]:
    """The keys of one kind of problem appear only for it, and baselines only if computed."""
    content = asdict(certificate)
    written = [content, content["residual"], content["radius"], *content["states"]]
    written += content["baselines"].values()
    for record, part in zip(_parts(certificate), written, strict=True):
        for key in (*_newer_keys(record), *_OPTIONAL_IN_FORMAT_1):
            if key in part and _is_empty(part[key]):
                del part[key]
    return content


def _check_overflow(residual: Residual) -> None:
    """The bound is withheld whenever one of these overflows."""
    for name in ("mean", "standard_error", "companion_mean"):
        if residual.upper is not None and getattr(residual, name) is None:
            raise DamagedEntry(
                f"residual.{name} must be a number beside residual.upper, and is null"
            )
