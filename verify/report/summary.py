"""A certificate, or one state, as a screenful of text."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping

from verify.certificate import Bracket, CertificateRecord, Face, StateStatement
from verify.estimation.result import StressResult
from verify.outward import downward, interval, upward
from verify.report.labels import counted
from verify.report.sizes import sizes

_WIDTH, _MOST_ASSETS, _NAME_WIDTH = 100, 10, 24
_WITHHELD = "withheld"


def summary(certificate: CertificateRecord, title: str, stress: StressResult | None = None) -> str:
    """What the terminal prints for a certificate. With ten assets it fits 24 lines."""
    return "\n".join(summary_parts(certificate, title, stress))


def summary_parts(
    certificate: CertificateRecord, title: str, stress: StressResult | None
) -> tuple[str, str, str]:
    """The figures, today's weights, and the limits with the closing words."""
    about, radius = certificate.provenance, certificate.radius
    with_costs = certificate.residual.trades is not None
    figures = [
        f"{title}: {about['policy']} policy, {100 * certificate.confidence:g}% confidence",
        _line("Verdict", _verdict(certificate)),
        *(_line(size.label, f"{size.figure} {size.note}") for size in sizes(certificate, stress)),
        _line("Optimal value", _optimum(certificate.optimal_certainty_equivalent)),
        _line("Distance", "not bounded with costs" if with_costs else _distance(radius.assets)),
        _line(
            "Residual",
            _at_most(certificate.residual.upper)
            + ("" if with_costs else f"; covariance radius {_at_most(radius.covariance)}"),
        ),
    ]
    start = certificate.states[0] if certificate.states else None
    weights = [f"  {line}" for line in _weights(certificate.start_weights, start, _MOST_ASSETS)]
    lines = []
    if start and start.faces:
        counts = Counter(
            face.verdict for state in certificate.states for face in state.faces.values()
        )
        tally = ", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items()))
        lines.append(_line("Binding today", _binding(start.faces)))
        audited = counted(len(certificate.states), "audited state")
        lines.append(_line("Limits", f"over {audited}: {tally}"))
    lines += [_line("Advice", advice) for advice in certificate.advice]
    lines += [_line("Assumed", assumption) for assumption in about.get("assumptions", [])]
    lines.append(
        f"This certifies the declared model on its grid ({about['steps']} dates over "
        f"{about['horizon']:g} year{'s' * (about['horizon'] != 1)}), not the real market."
    )
    return "\n".join(figures), "\n".join(weights), "\n".join(lines)


def state_table(state: StateStatement, weights: Mapping[str, float]) -> str:
    lines = _weights(weights, state, len(weights))
    if state.faces:
        width = _column(state.faces)
        lines += ["", f"  {'limit':{width}}  {'verdict':10}  premium, bp a year"]
        lines += [
            f"  {row:{width}}  {face.verdict:10}  {_premium(face)}".rstrip()
            for row, face in state.faces.items()
        ]
    return "\n".join(lines)


def _line(label: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {label:15}", subsequent_indent=" " * 17)


def _at_most(bound: float | None, scale: float = 1.0) -> str:
    return _WITHHELD if bound is None else f"at most {upward(scale * bound)}"


def _verdict(certificate: CertificateRecord) -> str:
    if certificate.verdict is None:
        return "none asked for; declare tolerance.loss_bp or tolerance.radius"
    limits = [
        f"{name} {value:g}" for name, value in certificate.tolerance.items() if value is not None
    ]
    return f"{certificate.verdict.upper()} at tolerance {', '.join(limits)}"


def _optimum(value: Bracket) -> str:
    if value.lower is None or value.upper is None:
        return _WITHHELD
    return "certainty equivalent {} to {} per unit of wealth".format(
        *interval(value.lower, value.upper, 7)
    )


def _distance(radii: Mapping[str, float | None]) -> str:
    known = [radius for radius in radii.values() if radius is not None]
    if not known:
        return _WITHHELD
    points = upward(100 * max(known))
    return f"within {points} points a weight, utility-weighted; real-world paths can stray more"


def _weights(weights: Mapping[str, float], state: StateStatement | None, most: int) -> list[str]:
    shown = sorted(weights, key=lambda asset: -abs(weights[asset]))[:most]
    width = _column(shown)
    lines = [f"  {'asset':{width}}  {'policy':>8}   optimal weight"]
    for asset in (asset for asset in weights if asset in shown):
        low, high = state.optimal_weights[asset] if state else (None, None)
        optimal = _WITHHELD if state else "not audited"
        if low is not None and high is not None:
            optimal = "{}% to {}%".format(*interval(round(100 * low, 10), round(100 * high, 10), 2))
        lines.append(f"  {asset:{width}}  {round(100 * weights[asset], 2) + 0.0:7.2f}%   {optimal}")
    if rest := [abs(weight) for asset, weight in weights.items() if asset not in shown]:
        lines.append(f"  and {len(rest)} more, none larger than {100 * max(rest):.2f}%")
    return lines


def _binding(faces: Mapping[str, Face], most: int = 3) -> str:
    rows = [row for row, face in faces.items() if face.verdict == "binding"]
    rows.sort(key=lambda row: -(faces[row].multiplier_lower or 0))
    named = [
        f"{row} ({_premium(faces[row])} bp)" if faces[row].multiplier_lower else row
        for row in rows[:most]
    ]
    return (", ".join(named) or "none certified") + f" and {len(rows) - most} more" * (
        len(rows) > most
    )


def _premium(face: Face) -> str:
    return f">= {downward(1e4 * face.multiplier_lower, 3)}" if face.multiplier_lower else ""


def _column(names: Iterable[str]) -> int:
    return min(_NAME_WIDTH, max(len(name) for name in [*names, "asset"]))
