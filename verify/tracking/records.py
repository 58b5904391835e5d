"""A certificate as W&B summary values, tables and charts."""

from collections import Counter
from typing import Any, get_args

import wandb

from verify.certificate import CertificateRecord, FaceVerdict

_MOST_ROWS = 10_000  # W&B charts no more


def certificate_summary(certificate: CertificateRecord) -> dict[str, Any]:
    """Flat figures for a sweep to optimise. A withheld figure is left out, so it never wins."""
    loss, optimum = certificate.loss_bp_per_year, certificate.optimal_certainty_equivalent
    radii = [radius for radius in certificate.radius.assets.values() if radius is not None]
    counts = Counter(face.verdict for state in certificate.states for face in state.faces.values())
    figures = {
        "verdict": certificate.verdict,
        "residual/mean": certificate.residual.mean,
        "residual/upper": certificate.residual.upper,
        "loss_bp_per_year/lower": loss.lower,
        "loss_bp_per_year/upper": loss.upper,
        "optimal_certainty_equivalent/lower": optimum.lower,
        "optimal_certainty_equivalent/upper": optimum.upper,
        "radius/covariance": certificate.radius.covariance,
        "radius/widest_asset": max(radii, default=None),
        **{f"faces/{verdict}": counts[verdict] for verdict in get_args(FaceVerdict)},
    }
    return {name: value for name, value in figures.items() if value is not None}


def certificate_charts(certificate: CertificateRecord) -> dict[str, Any]:
    ledger, states = certificate.residual.ledger, certificate.states
    radii = table(["asset", "radius"], [list(entry) for entry in certificate.radius.assets.items()])
    verdicts = get_args(FaceVerdict)
    faces = table(
        ["row", *verdicts, "multiplier_lower_today"],
        [
            [
                row,
                *(sum(state.faces[row].verdict == v for state in states) for v in verdicts),
                today.multiplier_lower,
            ]
            for row, today in (states[0].faces.items() if states else ())
        ],
    )
    entries = [
        [row, step, value]
        for row, dates in ledger.items()
        for step, value in enumerate(dates)
        if value
    ]
    entries.sort(key=lambda entry: -entry[2])  # type: ignore[operator]
    by_row = table(
        ["row", "residual"], [[row, sum(filter(None, dates))] for row, dates in ledger.items()]
    )
    return {
        "radii": radii,
        "faces": faces,
        "ledger": table(["row", "step", "residual"], entries),
        "charts/radii": wandb.plot.bar(radii, "asset", "radius", title="Radius of each weight"),
        "charts/faces": wandb.plot.bar(faces, "row", "binding", title="States where a row binds"),
        "charts/ledger": wandb.plot.bar(by_row, "row", "residual", title="Residual by row"),
    }


def table(columns: list[Any], rows: list[Any]) -> Any:
    return wandb.Table(columns=columns, data=rows[:_MOST_ROWS])
