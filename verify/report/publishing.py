"""A certificate and its page, written to a folder. Earlier results are kept."""

from collections.abc import Mapping
from typing import Any

from samegrid.engine.protocols import AnyPolicy
from samegrid.files.storage import write_atomically
from samegrid.runs.folder import RunFolder, unused_path
from samegrid.runs.frozen import FrozenRun
from verify.certificate import CertificateRecord
from verify.policies.guard import GuardedPolicy
from verify.report.page import render_report
from verify.report.uncertainty import Uncertainty


def write_certificate(certificate: CertificateRecord, target: RunFolder) -> None:
    text = certificate.to_json()
    _keep_earlier(target, text)
    write_atomically(target.certificate, text)


def write_report(
    certificate: CertificateRecord,
    run: FrozenRun,
    audited: AnyPolicy | None,
    source: RunFolder,
    target: RunFolder,
    title: str,
) -> None:
    """Write ``report.html`` to ``target``, with the curves and further results of ``source``."""
    uncertainty = Uncertainty.of(certificate, run.problem, source.root)
    page = draw_report(certificate, run, audited, source.read_curves(), title, uncertainty)
    write_atomically(target.report, page)


def draw_report(
    certificate: CertificateRecord,
    run: FrozenRun,
    audited: AnyPolicy | None,
    curves: Mapping[str, Any] | None,
    title: str,
    uncertainty: Uncertainty,
) -> str:
    """``audited`` is a user's policy, or None for the run's own."""
    trained = run.policy.cpu()
    shown = trained if audited is None else GuardedPolicy(audited, run.problem)
    return render_report(certificate, run.problem, shown, curves, title, uncertainty, trained)


def _keep_earlier(target: RunFolder, certificate: str) -> None:
    if not target.certificate.exists() or target.certificate.read_bytes() == certificate.encode():
        return
    kept = unused_path(target.root / "audits" / "earlier")
    for path in (target.certificate, target.report):
        if path.exists():
            write_atomically(kept / path.name, path.read_bytes())
    target.report.unlink(missing_ok=True)  # it must never stand beside another certificate
