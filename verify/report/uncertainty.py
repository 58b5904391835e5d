"""What a certificate leaves out, as far as it was measured: estimation error and model risk."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from samegrid.model.estimation import describe_sample
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem
from verify.certificate import CertificateRecord
from verify.estimation.caveats import shortfall_warning, what_if
from verify.estimation.model_risk import MODELS, ModelLoss, ModelRisk, model_risk_in
from verify.estimation.result import StressResult, stress_in
from verify.report.labels import at_most, known
from verify.report.losses import BP_A_YEAR, PERCENT


@dataclass(frozen=True)
class Uncertainty:
    """Both results are about the certificate's policy. Without a problem, no command is advised."""

    stress: StressResult | None = None
    model_risk: ModelRisk | None = None
    stress_command: str = ""  # one that would serve this problem
    can_refit: bool = False

    @classmethod
    def of(cls, certificate: CertificateRecord, problem: Problem, folder: Path | None) -> Self:
        # A rule that loses everything in the model has no more to lose.
        can_refit = problem.market.stored_section() is not None and certificate.ruin is None
        command = "samegrid stress" + " --years N" * (problem.estimation is None)
        return cls(
            stress_in(folder, certificate) if folder else None,
            model_risk_in(folder, certificate) if folder else None,
            command * (can_refit and not isinstance(problem.market, MixtureMarket)),
            can_refit,
        )

    def estimation_error(self) -> tuple[str, str]:
        """The figure, and the words that follow it."""
        if (stress := self.stress) is None:
            advice = f"; `{self.stress_command}` measures it" * bool(self.stress_command)
            return "unknown", f"and it can far exceed the loss{advice}"
        loss, unit = stress.shown[0], BP_A_YEAR if stress.loss_percent is None else PERCENT
        note = f"is the median loss in {len(stress.draws)} plausible markets"
        if known(loss.at_most):
            most = at_most(max(loss.at_most, unit.negligible), digits=3)
            note += (
                f"; with {100 * stress.confidence:g}% confidence, in {loss.share:.0%} of such "
                f"markets it is at most {most}{unit.symbol}"
            )
        return unit.figure(loss.median), note + _caveats(stress)

    def under_other_models(self) -> tuple[str, str] | None:
        """The largest loss under a fit of the history, and the others; or None."""
        if (risk := self.model_risk) is None:
            advice = "here; `samegrid model-risk` measures it, given the history"
            return ("unknown", advice) if self.can_refit and not self.stress_command else None
        losses, order = model_losses(risk), sorted(risk.models.items(), key=_severity, reverse=True)
        worst, *others = (MODELS.get(model, model) for model, _ in order)
        rest = "".join(f"; {label}: {losses[label]}" for label in others)
        return losses[worst], f"is the loss under the {worst}{rest}"


def model_losses(risk: ModelRisk) -> dict[str, str]:
    """Each model's loss in words, by its label."""
    return {
        MODELS.get(model, model): (PERCENT if loss.loss_percent else BP_A_YEAR).figure(loss.shown)
        for model, loss in risk.models.items()
    }


def _severity(entry: tuple[str, ModelLoss]) -> float:
    loss = entry[1].shown
    return loss.upper if known(loss.upper) else loss.lower or -1.0


def _caveats(stress: StressResult) -> str:
    note = f"; this is {label}" if (label := what_if(stress)) else ""
    if warning := shortfall_warning(stress.calibration, stress.estimation):
        return f"{note}. {warning.removesuffix('.')}"
    if stress.calibration is None:
        return (
            f"{note}; this older test assumed {describe_sample(stress.estimation)} of data and "
            "did not check its calibration, so repeat `samegrid stress`"
        )
    if stress.calibration.unmeasured:
        return f"{note}; its calibration was not measured with {stress.calibration.unmeasured}"
    return note
