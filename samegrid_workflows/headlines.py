"""The bounds by which a table lists many certificates."""

from verify.certificate import CertificateRecord
from verify.outward import upward

HEADLINES = ("residual_upper", "loss_bp_upper", "covariance_radius", "loss_percent_upper")


def headlines(certificate: CertificateRecord) -> list[float | None]:
    over_horizon = certificate.loss_bp_per_year.as_percent(certificate.provenance["horizon"])
    bounds = (
        certificate.residual.upper,
        certificate.loss_bp_per_year.upper,
        certificate.radius.covariance,
        (certificate.loss_percent or over_horizon).upper,
    )
    return [None if bound is None else float(upward(bound, 3)) for bound in bounds]
