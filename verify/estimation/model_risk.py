"""One policy's loss under several models of its history, as a typed object and as JSON."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from samegrid.files.storage import strict_json
from samegrid.files.typed_json import DamagedEntry, finite_or_null, typed
from verify.certificate import Bracket, CertificateRecord
from verify.policies.identity import same_policy

FORMAT = 2
MODEL_RISK_FILE = "model_risk.json"
MODELS = {"gaussian": "Gaussian fit", "regimes": "regime fit", "resampled": "resampled history"}


@dataclass(frozen=True)
class ModelLoss:
    """Against the optimum of one fitted market. What could not be bracketed is None."""

    market: dict[str, Any] | None  # the ``market`` section of a problem file
    loss_bp_per_year: Bracket | None
    loss_percent: Bracket | None  # with cash flows
    withheld: str | None  # why there is no upper end
    warnings: list[str]

    @property
    def shown(self) -> Bracket:
        return self.loss_percent or self.loss_bp_per_year or Bracket(None, None)


@dataclass(frozen=True)
class ModelRisk:
    """All its brackets hold together at the ``confidence``."""

    confidence: float
    history: str  # the source, and the sample's span
    models: dict[str, ModelLoss]
    warnings: list[str]
    provenance: dict[str, Any]
    format: int = FORMAT

    def to_json(self) -> str:
        content = asdict(self)
        return strict_json(
            finite_or_null({one.name: content[one.name] for one in fields(ModelRisk)})
        )

    def is_about(self, certificate: CertificateRecord) -> bool:
        return same_policy(self.provenance, certificate.provenance)


def model_risk_in(folder: Path, certificate: CertificateRecord) -> ModelRisk | None:
    """The one that a run folder holds for the certificate's policy, unless damaged."""
    for place in (folder, *sorted(folder.glob("audits/*-stress"))):
        with suppress(OSError, ValueError, KeyError, TypeError, DamagedEntry, RecursionError):
            content = json.loads((place / MODEL_RISK_FILE).read_text("utf-8-sig"))
            found: ModelRisk = typed(ModelRisk, content, "")
            if found.format <= FORMAT and found.is_about(certificate):
                return found
    return None
