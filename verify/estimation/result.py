"""A stress test as a typed object, and as ``stress.json``. A withheld figure is None."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.storage import strict_json
from verify.certificate import Bracket, CertificateRecord, finite_or_null
from verify.policies.identity import same_policy

FORMAT = 1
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
    sensitivity: dict[str, dict[str, float]]  # bp a year, by kind of estimate and then by name

    @classmethod
    def of(cls, content: dict[str, Any]) -> "Draw":
        baselines = {name: Bracket(**ends) for name, ends in content["baselines"].items()}
        loss = Bracket(**content["loss_bp_per_year"])
        typed: dict[str, Any] = {"loss_bp_per_year": loss, "baselines": baselines}
        return cls(**content | typed)


@dataclass(frozen=True)
class Statement:
    """One policy's loss over the draws, in basis points a year."""

    median: Bracket  # of these draws
    median_interval: Bracket  # of all plausible markets, at the confidence
    share: float  # at the confidence, in this share of plausible markets it loses...
    at_most: float | None
    unbounded_draws: int

    @classmethod
    def of(cls, content: dict[str, Any]) -> "Statement":
        keys = "median", "median_interval"
        brackets: dict[str, Any] = {key: Bracket(**content[key]) for key in keys}
        return cls(**content | brackets)


@dataclass(frozen=True)
class Spread:
    """Of one asset's optimal weight today: the 5%, 50% and 95% points of the draws."""

    low: float
    median: float
    high: float
    fitted: float  # the trained policy's, in the market as estimated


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
    format: int = FORMAT

    def to_json(self) -> str:
        content = asdict(self)
        own = {field.name: content[field.name] for field in fields(StressResult)}
        return strict_json({"format": self.format} | finite_or_null(own))

    @classmethod
    def read(cls, path: str | Path) -> "StressResult":
        try:
            content = json.loads(Path(path).read_text("utf-8-sig"))
            if content["format"] > FORMAT:
                raise InputError(
                    f"{path} has the newer format {content['format']}. Upgrade samegrid."
                )
            typed: dict[str, Any] = {
                "loss_bp_per_year": Statement.of(content["loss_bp_per_year"]),
                "baselines": {name: Statement.of(s) for name, s in content["baselines"].items()},
                "optimal_weights": {a: Spread(**s) for a, s in content["optimal_weights"].items()},
                "provenance": dict(content["provenance"]),
                "draws": [Draw.of(draw) for draw in content["draws"]],
            }
            return cls(**content | typed)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{path} is missing, damaged or not a stress test.") from None

    def is_about(self, certificate: CertificateRecord) -> bool:
        return same_policy(self.provenance, certificate.provenance)


def stress_in(folder: Path, certificate: CertificateRecord) -> StressResult | None:
    """The stress test of the certificate's policy that a run folder holds, if it holds one."""
    for path in (folder / FILE_NAME, *sorted(folder.glob(f"audits/*-stress/{FILE_NAME}"))):
        try:
            result = StressResult.read(path)
        except InputError:
            continue
        if result.is_about(certificate):
            return result
    return None
