"""What a certificate says of today's optimum, in words that the terminal and the page share."""

from samegrid.files.remarks import listing
from verify.certificate import CertificateRecord, Radius, StateStatement
from verify.report.labels import WITHHELD, at_least, at_most, known, money

_USEFUL_RADIUS = 0.1


def spending_today(certificate: CertificateRecord) -> str:
    """Empty where nothing is spent."""
    if certificate.optimal_spending is None:
        return ""
    low, high = certificate.optimal_spending
    own = f"{money(certificate.start_spending)} a year"
    if not (known(low) and known(high)):
        return f"{own}; the optimum's interval is withheld, as the optimal value has no bound"
    return f"{own}; the optimum spends {at_least(low, digits=4)} to {at_most(high, digits=4)}"


def interval_notes(state: StateStatement | None) -> list[str]:
    """Why some optimal weights have no interval, or only the range that the limits allow."""
    if state is None:
        return ["No state was audited (verify.states=0), so the optimal weights have no intervals."]
    if state.withheld:
        return [f"The optimal weights have no intervals: {state.withheld}."]
    by_reason: dict[str, list[str]] = {}
    for asset, (low, high) in state.optimal_weights.items():
        if asset in state.reasons or not (known(low) and known(high)):
            reason = state.reasons.get(asset, "the evidence is too weak to place this weight")
            by_reason.setdefault(reason, []).append(asset)
    return [f"{listing(assets, 4)}: {reason}." for reason, assets in by_reason.items()]


def distance(radius: Radius) -> str:
    """How near the policy's weights are to the optimum's over the whole horizon."""
    widest = max(filter(known, radius.assets.values()), default=None)
    if widest is None:
        return f"{WITHHELD}: {radius.reason}" if radius.reason else WITHHELD
    if widest > _USEFUL_RADIUS:
        return "the loss is too large to show that the policy's weights stay near the optimum's"
    return (
        f"each is within {at_most(widest, 2)} percentage points of the optimum's, as a "
        "utility-weighted average over all dates; on single paths it can be much further"
    )
