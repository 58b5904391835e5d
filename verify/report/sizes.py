"""The headline figures: loss, gain over the baselines, costs and estimation error."""

from dataclasses import dataclass

from verify.baselines.policies import LABELS
from verify.certificate import Bracket, CertificateRecord
from verify.estimation.result import StressResult
from verify.report.labels import at_least, at_most, estimate, known

NEGLIGIBLE_BP = 0.01


@dataclass(frozen=True)
class KeyFigure:
    label: str
    figure: str
    note: str
    more: str = ""  # follows the note, where there is room


def sizes(certificate: CertificateRecord, stress: StressResult | None) -> list[KeyFigure]:
    loss = certificate.loss_bp_per_year
    basis = "against the optimum, certified" if known(loss.upper) else "(see the warnings)"
    return [
        KeyFigure("Loss", bp_a_year(loss), basis),
        _over_baselines(certificate),
        _costs(certificate),
        _estimation(stress),
    ]


def bp_a_year(bracket: Bracket) -> str:
    """A loss, rounded outward."""
    lower = bracket.lower if known(bracket.lower) else 0.0
    if not known(bracket.upper):
        if lower < NEGLIGIBLE_BP:
            return "withheld"
        return f"at least {at_least(lower, digits=3)} bp a year; the upper bound is withheld"
    if bracket.upper < NEGLIGIBLE_BP:
        return f"under {NEGLIGIBLE_BP:g} bp a year"
    if lower < NEGLIGIBLE_BP:
        return f"at most {at_most(bracket.upper)} bp a year"
    return f"{at_least(lower, digits=3)} to {at_most(bracket.upper, digits=3)} bp a year"


def advantage(own: Bracket, other: Bracket) -> Bracket:
    """What a policy gains over another. Losses in log certainty equivalent subtract exactly."""

    def least(bracket: Bracket) -> float:
        return bracket.lower if known(bracket.lower) else 0.0

    return Bracket(
        least(other) - own.upper if known(own.upper) else None,
        other.upper - least(own) if known(other.upper) else None,
    )


def signed_range(gain: Bracket) -> str:
    if known(gain.lower) and known(gain.upper):
        if max(-gain.lower, gain.upper) < NEGLIGIBLE_BP:
            return f"within {NEGLIGIBLE_BP:g} of 0"
        return f"{_at_least(gain.lower)} to {_at_most(gain.upper)}"
    if known(gain.lower):
        return f"at least {_at_least(gain.lower)}"
    return f"at most {_at_most(gain.upper)}" if known(gain.upper) else "withheld"


def _at_least(value: float) -> str:
    if abs(value) < NEGLIGIBLE_BP:
        return "0" if value >= 0 else f"{-NEGLIGIBLE_BP:g}"
    return at_least(value, digits=3)


def _at_most(value: float) -> str:
    if abs(value) < NEGLIGIBLE_BP:
        return "0" if value <= 0 else f"{NEGLIGIBLE_BP:g}"
    return at_most(value, digits=3)


def _over_baselines(certificate: CertificateRecord) -> KeyFigure:
    gains = {
        LABELS.get(name, name): advantage(certificate.loss_bp_per_year, baseline.loss_bp_per_year)
        for name, baseline in certificate.baselines.items()
    }
    if not gains:
        return KeyFigure("Over baselines", "not computed", "for this certificate")
    # The hardest to beat comes first.
    first, *rest = sorted(gains, key=lambda name: _order(gains[name]))
    others = "".join(f"; {name}: {signed_range(gains[name])}" for name in rest)
    figure = signed_range(gains[first])
    unit = " bp a year" * (figure != "withheld")
    return KeyFigure(
        "Over baselines", figure + unit, f"over {'the ' * (first[-1] != 's')}{first}", others
    )


def _order(gain: Bracket) -> float:
    return next((end for end in (gain.lower, gain.upper) if known(end)), float("inf"))


def _costs(certificate: CertificateRecord) -> KeyFigure:
    if certificate.residual.trades is None:
        return KeyFigure("Trading costs", "not modelled", "here; add costs to the problem")
    paid, turnover = certificate.costs_bp_per_year, certificate.turnover_per_year
    if not (known(paid) and known(turnover)):
        return KeyFigure("Trading costs", "withheld", "as they could not be estimated")
    return KeyFigure(
        "Trading costs",
        f"about {estimate(round(paid, 2))} bp a year",
        f"paid on trades of {turnover:.0%} of wealth a year",
        "; the loss allows for them",
    )


def _estimation(stress: StressResult | None) -> KeyFigure:
    if stress is None:
        return KeyFigure(
            "Estimation",
            "unknown",
            "and it can far exceed the loss; `samegrid stress` measures it",
            ", given a problem from `samegrid fit` or with `estimation: {years: N}`",
        )
    loss = stress.loss_bp_per_year
    note = f"is the median loss in {len(stress.draws)} plausible markets"
    if known(loss.at_most):
        note += (
            f"; with {100 * stress.confidence:g}% confidence, in {loss.share:.0%} of such markets "
            f"it is at most {_at_most(loss.at_most)} bp"
        )
    return KeyFigure("Estimation", bp_a_year(loss.median), note)
