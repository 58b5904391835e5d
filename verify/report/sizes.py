"""The headline figures: loss, gain over the baselines, costs, estimation error and model risk."""

from dataclasses import dataclass

from verify.certificate import CertificateRecord
from verify.report.labels import WITHHELD, estimate, known
from verify.report.losses import LossWording
from verify.report.uncertainty import Uncertainty


@dataclass(frozen=True)
class KeyFigure:
    label: str
    figure: str
    note: str
    more: str = ""  # follows the note, where there is room

    @property
    def sentence(self) -> str:
        return f"{self.figure} {self.note}".strip()


def sizes(certificate: CertificateRecord, uncertainty: Uncertainty) -> list[KeyFigure]:
    wording = LossWording.of(certificate)
    figures = [_loss(wording), _simple_rules(wording), _costs(certificate)]
    figures.append(KeyFigure("Estimation", *uncertainty.estimation_error()))
    if other_models := uncertainty.under_other_models():
        figures.append(KeyFigure("Model risk", *other_models))
    return figures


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
    if best.name == "target_date" and wording.spends:
        note += "; that path is given the trained spending"
    subject = "policy" if wording.certificate.loss_percent is None else "plan"
    return KeyFigure("Simple rules", f"this {subject} {best.standing} {best.label}", note, more)


def _costs(certificate: CertificateRecord) -> KeyFigure:
    if certificate.residual.trades is None:
        remedy = "here; add costs, if the limits forbid shorting and borrowing"
        if certificate.radius.method == "none":  # cash flows, regimes or scenarios
            remedy = "for this kind of problem"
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
