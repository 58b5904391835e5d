"""A certificate as W&B summary values, tables and charts."""

from collections import Counter
from typing import Any, get_args

import wandb

from verify.certificate import Bracket, CertificateRecord, FaceVerdict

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
        "start_spending": certificate.start_spending,
        **_ends("loss_percent", certificate.loss_percent),
        **{f"faces/{verdict}": counts[verdict] for verdict in get_args(FaceVerdict)},
    }
    for name, baseline in certificate.baselines.items():
        figures |= _ends(f"baselines/{name}/loss_bp_per_year", baseline.loss_bp_per_year)
        figures |= _ends(f"baselines/{name}/loss_percent", baseline.loss_percent)
    return {name: value for name, value in figures.items() if value is not None}


def _ends(name: str, bracket: Bracket | None) -> dict[str, Any]:
    return {f"{name}/lower": bracket.lower, f"{name}/upper": bracket.upper} if bracket else {}


def _loss_charts(certificate: CertificateRecord) -> dict[str, Any]:
    """The policy beside its baselines. The bars are upper bounds, so a withheld one has none."""
    policies: dict[str, Any] = {"this policy": certificate, **certificate.baselines}
    unit = "loss_percent" if certificate.loss_percent else "loss_bp_per_year"
    brackets = {name: getattr(policy, unit) for name, policy in policies.items()}
    rows = [[name, loss.lower, loss.upper] for name, loss in brackets.items() if loss]
    bounded = table(["policy", "upper"], [[row[0], row[2]] for row in rows if row[2] is not None])
    title = f"Most that each policy loses, {'%' if certificate.loss_percent else 'bp a year'}"
    return {
        "losses": table(["policy", f"{unit}_lower", f"{unit}_upper"], rows),
        "charts/losses": wandb.plot.bar(bounded, "policy", "upper", title=title),
    }


def certificate_charts(certificate: CertificateRecord) -> dict[str, Any]:
    ledger, states = certificate.residual.ledger, certificate.states
    radii = table(["asset", "radius"], [list(entry) for entry in certificate.radius.assets.items()])
    optimal = states[0].optimal_weights if states else {}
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
        **_loss_charts(certificate),
        "weights": table(
            ["asset", "policy", "optimal_lower", "optimal_upper"],
            [
                [asset, weight, *optimal.get(asset, (None, None))]
                for asset, weight in certificate.start_weights.items()
            ],
        ),
        "radii": radii,
        "faces": faces,
        "ledger": table(["row", "step", "residual"], entries),
        "charts/radii": wandb.plot.bar(radii, "asset", "radius", title="Radius of each weight"),
        "charts/faces": wandb.plot.bar(faces, "row", "binding", title="States where a row binds"),
        "charts/ledger": wandb.plot.bar(by_row, "row", "residual", title="Residual by row"),
    }


def table(columns: list[Any], rows: list[Any]) -> Any:
    return wandb.Table(columns=columns, data=rows[:_MOST_ROWS])
