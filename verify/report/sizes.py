"""The headline figures: loss, gain over the baselines, costs and estimation error."""

from dataclasses import dataclass

from samegrid.model.estimation import describe_sample
from verify.certificate import CertificateRecord
from verify.estimation.caveats import shortfall_warning, what_if
from verify.estimation.result import StressResult
from verify.report.labels import WITHHELD, at_most, estimate, known
from verify.report.losses import BP_A_YEAR, PERCENT, LossWording


@dataclass(frozen=True)
class KeyFigure:
    label: str
    figure: str
    note: str
    more: str = ""  # follows the note, where there is room

    @property
    def sentence(self) -> str:
        return f"{self.figure} {self.note}".strip()


def sizes(certificate: CertificateRecord, stress: StressResult | None) -> list[KeyFigure]:
    wording = LossWording.of(certificate)
    return [_loss(wording), _simple_rules(wording), _costs(certificate), _estimation(stress)]


def _loss(wording: LossWording) -> KeyFigure:
    if wording.figure == WITHHELD:
        return KeyFigure("Loss", WITHHELD, "(see the warnings)")
    money = f": {wording.in_money}" * bool(wording.in_money)
    basis = "certified" if known(wording.loss.upper) else "no upper bound: see the warnings"
    return KeyFigure("Loss", wording.figure, f"against the optimum ({basis}){money}")


def _simple_rules(wording: LossWording) -> KeyFigure:
    if not (rules := wording.rules):
        return KeyFigure("Simple rules", "not compared", "in this certificate")
    best, more = rules[0], "; more rules are compared below" * (len(rules) > 1)
    note = f"{best.detail} in the model"
    return KeyFigure("Simple rules", f"this policy {best.standing} {best.label}", note, more)


def _costs(certificate: CertificateRecord) -> KeyFigure:
    if certificate.residual.trades is None:
        may_have_costs = certificate.radius.method != "none"
        remedy = "here; add costs to the problem" if may_have_costs else "for this kind of problem"
        return KeyFigure("Trading costs", "not modelled", remedy)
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
    loss, unit = stress.shown[0], BP_A_YEAR if stress.loss_percent is None else PERCENT
    note = f"is the median loss in {len(stress.draws)} plausible markets"
    if known(loss.at_most):
        note += (
            f"; with {100 * stress.confidence:g}% confidence, in {loss.share:.0%} of such markets "
            f"it is at most {at_most(max(loss.at_most, unit.negligible), digits=3)}{unit.symbol}"
        )
    if label := what_if(stress):
        note += f"; this is {label}"
    if warning := shortfall_warning(stress.calibration, stress.estimation):
        note += f". {warning.removesuffix('.')}"
    elif stress.calibration is None:
        note += (
            f"; this older test assumed {describe_sample(stress.estimation)} of data and did not "
            "check its calibration, so repeat `samegrid stress`"
        )
    elif stress.calibration.unmeasured:
        note += f"; its calibration was not measured with {stress.calibration.unmeasured}"
    return KeyFigure("Estimation", unit.figure(loss.median), note)
