"""A certificate, or one state, as a screenful of text."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping

from samegrid.files.remarks import printable
from verify.certificate import CertificateRecord, Face, StateStatement
from verify.outward import downward, interval, upward
from verify.report.labels import WITHHELD, counted
from verify.report.losses import BP_A_YEAR, LossWording
from verify.report.sizes import sizes
from verify.report.today import distance, interval_notes, spending_today
from verify.report.uncertainty import Uncertainty

_WIDTH, _MOST_ASSETS, _NAME_WIDTH = 100, 10, 24
_VERDICTS = {
    "accept": "ACCEPT: certified to be within the tolerance, {}",
    "reject": "REJECT: certified to exceed the tolerance, {}",
    "undecided": "UNDECIDED: neither shown to meet nor to exceed the tolerance, {}",
}


def summary(
    certificate: CertificateRecord, title: str, uncertainty: Uncertainty | None = None
) -> str:
    """What the terminal prints for a certificate."""
    return "\n".join(summary_parts(certificate, title, uncertainty or Uncertainty()))


def summary_parts(
    certificate: CertificateRecord, title: str, uncertainty: Uncertainty
) -> tuple[str, str, str]:
    """The figures, today's weights, and the limits with the closing words."""
    about, wording = certificate.provenance, LossWording.of(certificate)
    subject = "trained policy" if about["policy"] == "trained" else f"audit of {about['policy']}"
    loss, *others = (_line(size.label, size.sentence) for size in sizes(certificate, uncertainty))
    figures = [
        f"{title}: {subject}, {100 * certificate.confidence:g}% confidence",
        _line("Verdict", _verdict(wording)),
        loss,
        *[_line("Ruin", wording.ruin)] * bool(wording.ruin),
        *[_line("Cause of loss", wording.split)] * bool(wording.split),
        *others,
        _line("Optimum", _optimum(wording)),
    ]
    if spending := spending_today(certificate):
        figures.append(_line("Spend today", spending))
    start = certificate.states[0] if certificate.states else None
    weights = [f"  {line}" for line in _weights(certificate.start_weights, start, _MOST_ASSETS)]
    lines = [_indented(note, 4) for note in interval_notes(start)]
    if start and start.faces:
        lines.append(_line("Binding today", _binding(start.faces)))
    if len(certificate.states) > 1 and start and start.faces:
        lines.append(_line("Limits later", _tally(certificate.states[1:])))
    if certificate.radius.method != "none":
        lines.append(_line("Weights later", distance(certificate.radius)))
    lines += [_line("Advice", advice) for advice in certificate.advice]
    lines += [_line("Assumed", assumption) for assumption in about.get("assumptions", [])]
    lines.append(
        f"Every figure holds in the declared model ({counted(about['steps'], 'date')} over "
        f"{about['horizon']:g} year{'s' * (about['horizon'] != 1)}), not in the real market."
    )
    return "\n".join(figures), "\n".join(weights), "\n".join(lines)


def state_table(state: StateStatement, weights: Mapping[str, float]) -> str:
    lines = _weights(weights, state, len(weights))
    lines += [_indented(note, 2) for note in interval_notes(state)]
    if state.faces:
        width = _column(state.faces)
        lines += ["", f"  {'limit':{width}}  {'optimum':10}  premium, bp a year"]
        lines += [
            f"  {printable(row):{width}}  {face.verdict:10}  {_premium(face, '>= {}')}".rstrip()
            for row, face in state.faces.items()
        ]
    return "\n".join(lines)


def _line(label: str, text: str) -> str:
    first, later = f"  {label:15}", " " * 17
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
    )


def _indented(text: str, columns: int) -> str:
    indent = " " * columns
    return textwrap.fill(printable(text), _WIDTH, initial_indent=indent, subsequent_indent=indent)


def _verdict(wording: LossWording) -> str:
    if (verdict := wording.certificate.verdict) is None:
        key = "loss_bp" if wording.unit is BP_A_YEAR else "loss_percent"
        return f"none asked for; to get one, declare tolerance.{key}"
    return _VERDICTS[verdict].format(wording.tolerance)


def _optimum(wording: LossWording) -> str:
    return WITHHELD if wording.optimum == WITHHELD else f"as good as {wording.optimum}"


def _weights(weights: Mapping[str, float], state: StateStatement | None, most: int) -> list[str]:
    shown = sorted(weights, key=lambda asset: -abs(weights[asset]))[:most]
    width = _column(shown)
    lines = [f"  {'asset':{width}}  {'policy':>8}   optimal weight"]
    for asset in (asset for asset in weights if asset in shown):
        low, high = state.optimal_weights[asset] if state else (None, None)
        optimal = WITHHELD if state else "not audited"
        if low is not None and high is not None:
            optimal = "{}% to {}%".format(*interval(round(100 * low, 10), round(100 * high, 10), 2))
        lines.append(f"  {printable(asset):{width}}  {100 * weights[asset]:z7.2f}%   {optimal}")
    if rest := [abs(weight) for asset, weight in weights.items() if asset not in shown]:
        lines.append(f"  and {len(rest)} more, none larger than {upward(100 * max(rest), 3)}%")
    return lines


def _binding(faces: Mapping[str, Face], most: int = 2) -> str:
    rows = [row for row, face in faces.items() if face.verdict == "binding"]
    if not rows:
        open_rows = sum(face.verdict == "unresolved" for face in faces.values())
        if open_rows:
            return f"no limit is proved to bind the optimum; {open_rows} unresolved"
        fixed = any(face.verdict == "fixed" for face in faces.values())
        return f"no limit binds the optimum{', apart from equalities' * fixed}"
    rows.sort(key=lambda row: -(faces[row].multiplier_lower or 0))
    forms = " (premium >= {} bp)", " (>= {} bp)"
    named = [row + _premium(faces[row], forms[place > 0]) for place, row in enumerate(rows[:most])]
    return f"for the optimum, {', '.join(named)}" + f" and {len(rows) - most} more" * (
        len(rows) > most
    )


def _tally(states: list[StateStatement]) -> str:
    counts = Counter(face.verdict for state in states for face in state.faces.values())
    tally = ", ".join(f"{count:,} {verdict}" for verdict, count in sorted(counts.items()))
    return f"the optimum's limits at {counted(len(states), 'simulated state')}: {tally}"


def _premium(face: Face, form: str) -> str:
    return form.format(downward(1e4 * face.multiplier_lower, 3)) if face.multiplier_lower else ""


def _column(names: Iterable[str]) -> int:
    return min(_NAME_WIDTH, max(len(name) for name in [*names, "asset"]))
