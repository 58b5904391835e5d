"""A certificate and its page, written to a folder. Earlier results are kept."""

from samegrid.files.storage import write_atomically
from samegrid.model.problem import Problem
from samegrid.networks.base import Policy
from samegrid.runs.folder import RunFolder, unused_path
from verify.certificate import CertificateRecord
from verify.estimation.result import stress_in
from verify.report.page import render_report


def write_certificate(certificate: CertificateRecord, target: RunFolder) -> None:
    text = certificate.to_json()
    _keep_earlier(target, text)
    write_atomically(target.certificate, text)


def write_report(
    certificate: CertificateRecord,
    problem: Problem,
    policy: Policy,
    source: RunFolder,
    target: RunFolder,
    title: str,
) -> None:
    """Write ``report.html`` to ``target``, with the curves and stress test of ``source``."""
    stress = stress_in(source.root, certificate)
    page = render_report(certificate, problem, policy, source.read_curves(), title, stress)
    write_atomically(target.report, page)


def _keep_earlier(target: RunFolder, certificate: str) -> None:
    if not target.certificate.exists() or target.certificate.read_bytes() == certificate.encode():
        return
    kept = unused_path(target.root / "audits" / "earlier")
    for path in (target.certificate, target.report):
        if path.exists():
            write_atomically(kept / path.name, path.read_bytes())
    target.report.unlink(missing_ok=True)  # it must never stand beside another certificate
