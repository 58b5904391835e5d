"""The report of a certificate that was read from a file."""

from pathlib import Path
from typing import NoReturn

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, as_run, weights_sha256
from verify.certificate import CertificateRecord
from verify.policies.identity import policy_identity
from verify.report.page import render_report
from verify.report.uncertainty import Uncertainty

_AUDIT_DEPTH = 3  # RUN/audits/NAME/certificate.json


def redraw_report(
    certificate: CertificateRecord,
    run: FrozenRun | str | Path | None,
    source: Path | None,
    title: str,
) -> str:
    """The report's HTML. ``run`` defaults to the run folder that holds the file ``source``."""
    above = source.resolve().parents[:_AUDIT_DEPTH] if source else ()
    run = run or next((root for root in above if RunFolder(root).frozen("dual").exists()), None)
    if run is None:
        raise InputError("a report needs the certificate's run too. Pass it, or its folder: run=.")
    run, about = as_run(run), certificate.provenance
    own = run.problem.sha256(), weights_sha256(run.dual)
    if own != (about["problem_sha256"], about["dual_sha256"]):
        raise InputError("the certificate comes from another run. Pass its own: run=.")
    trained = policy_identity(run, None).items() <= about.items()
    policy = run.policy.cpu() if trained else _absent
    uncertainty = Uncertainty.of(certificate, run.problem, run.folder)
    return render_report(certificate, run.problem, policy, run.curves, title, uncertainty)


def _absent(*state: object) -> NoReturn:
    raise InputError("a certificate does not hold the policy that it audited.")
