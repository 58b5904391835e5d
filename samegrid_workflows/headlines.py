"""The three bounds by which a table lists many certificates."""

from verify.certificate import CertificateRecord
from verify.outward import upward

HEADLINES = ("residual_upper", "loss_bp_upper", "covariance_radius")


def headlines(certificate: CertificateRecord) -> list[float | None]:
    bounds = (
        certificate.residual.upper,
        certificate.loss_bp_per_year.upper,
        certificate.radius.covariance,
    )
    return [None if bound is None else float(upward(bound, 3)) for bound in bounds]
