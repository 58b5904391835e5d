"""From the draws to what can be said of all plausible markets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import samegrid
from samegrid.kinds.following import trained_start_weights
from samegrid.model.checksums import changed_figures
from samegrid.model.estimation import describe_sample
from samegrid.model.regressors import has_own_moments
from samegrid.runs.frozen import weights_sha256
from verify.estimation.calibration import calibrate
from verify.estimation.caveats import shortfall_warning
from verify.estimation.draws import StressTest, spending_today
from verify.estimation.result import (
    FORMAT,
    Draw,
    Spread,
    Statement,
    StressCalibration,
    StressResult,
)
from verify.estimation.sensitivity import shares
from verify.estimation.statements import SHARE_PERCENT, statement


def conclude(test: StressTest, draws: Sequence[Draw]) -> StressResult:
    calibration = calibrate(test.fitted, test.keeps_covariance)
    own_record = test.run.problem.estimation

    def over(name: str) -> Statement:
        losses = [(draw.baselines | {"policy": draw.loss_bp_per_year})[name] for draw in draws]
        found = statement(losses, test.settings.confidence, test.bracket_error)
        return replace(found, at_most=found.at_most and found.at_most * calibration.factor)

    limits, own = test.fitted.constraints, over("policy")
    solved = [draw for draw in draws if draw.optimal_weights]
    kinds, leading = shares([draw.sensitivity for draw in solved])
    result = StressResult(
        confidence=test.settings.confidence,
        loss_bp_per_year=own,
        baselines={name: over(name) for name in draws[0].baselines},
        optimal_weights=_spreads(test, solved),
        binding={
            row: sum(row in draw.binding for draw in solved) / len(solved)
            for row, fixed in zip(limits.names, limits.fixed, strict=True)
            if solved and not fixed
        },
        sensitivity=kinds,
        leading_estimates=leading,
        estimation=test.estimation,
        method=_method(test, sum(draw.discarded for draw in draws)),
        warnings=_warnings(test, draws, own, calibration),
        provenance=provenance(test),
        draws=list(draws),
        calibration=calibration,
        what_if=test.estimation != own_record,
        recorded_years=own_record["years"] if own_record else None,
    )
    return result if test.fitted.life is None else _with_cash_flows(result, test, solved)


def _with_cash_flows(result: StressResult, test: StressTest, draws: Sequence[Draw]) -> StressResult:
    horizon, fitted = test.fitted.horizon, spending_today(test.fitted, test.run.policy)
    spent = [draw.optimal_spending for draw in draws if draw.optimal_spending is not None]
    return replace(
        result,
        format=FORMAT,
        loss_percent=result.loss_bp_per_year.as_percent(horizon),
        baselines_percent={key: loss.as_percent(horizon) for key, loss in result.baselines.items()},
        optimal_spending=_spread(spent, fitted) if spent and fitted is not None else None,
    )


def provenance(test: StressTest) -> dict[str, Any]:
    """All that a draw depends on besides its index. The first three keys are a certificate's."""
    settings = test.settings
    return {
        "problem_sha256": test.fitted.sha256(),
        **test.identity,
        "dual_sha256": weights_sha256(test.run.dual),
        "estimation": test.estimation,
        "keeps_covariance": test.keeps_covariance,
        "seed": settings.seed or 0,
        "bracket_error": test.bracket_error,
        "settings": {
            key: getattr(settings, key)
            for key in ("paths", "calibration_paths", "sampling", "calibration", "narrow", "bounds")
        },
        "versions": {"samegrid": samegrid.__version__, "torch": str(torch.__version__)},
    }


def _spreads(test: StressTest, draws: Sequence[Draw]) -> dict[str, Spread]:
    if not draws:
        return {}
    fitted = trained_start_weights(test.fitted, test.run.policy)
    return {
        asset: _spread([(draw.optimal_weights or {})[asset] for draw in draws], weight)
        for asset, weight in fitted.items()
    }


def _spread(values: list[float], fitted: float) -> Spread:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
    return Spread(low, middle, high, fitted)


def _method(test: StressTest, discarded: int) -> str:
    has_predictors = bool(test.fitted.market.predictors)
    drawn = "Premia, slopes and the predictors' dynamics" if has_predictors else "Premia"
    sentences = [
        f"{drawn} are drawn from their posterior after {describe_sample(test.estimation)}, under "
        "a flat prior.",
        "The covariance stays, since a limit on risk that may bind is set in it."
        if test.keeps_covariance
        else "So is the covariance.",
    ]
    if "prior_years" in test.estimation:
        sentences.append(
            "The premia are the exception: theirs is Black and Litterman's posterior, which takes "
            "the stated uncertainty of the prior and of each view as true."
        )
    if "slopes" in test.estimation:
        sentences.append("Slopes stay within their declared limits, which are taken as true.")
    if test.fitted.constraints.limits_risk and not test.keeps_covariance:
        sentences.append(
            "The limits on risk are slack, and each market widens them to admit every portfolio "
            "that they do in the fitted one."
        )
    if has_predictors:
        sentences.append(
            f"Draws in which a predictor stopped reverting were discarded ({discarded})."
        )
    return " ".join([*sentences, "The model's form is taken as true."])


def _warnings(
    test: StressTest, draws: Sequence[Draw], own: Statement, calibration: StressCalibration
) -> list[str]:
    record, market = test.estimation, test.fitted.document()["market"]
    notes = [*filter(None, [shortfall_warning(calibration, record)])]
    if changed := [*changed_figures(market, dict(test.run.problem.estimation or {})).values()]:
        listed = ", ".join(changed[:5]) + f" and {len(changed) - 5} more" * (len(changed) > 5)
        notes.append(
            f"You changed these since the fit: {listed}. The draws are centred on your figures, "
            "as if the sample had given them."
        )
    notes += [f"When the market was fitted: {warning}" for warning in record.get("warnings", [])]
    notes += test.policy.notes if test.policy else []
    if own.share < SHARE_PERCENT / 100:
        notes.append(
            f"{len(draws)} draws are too few to speak of {SHARE_PERCENT}% of markets. "
            "Raise --draws."
        )
    if reasons := [draw.withheld["policy"] for draw in draws if "policy" in draw.withheld]:
        notes.append(
            f"The loss has no upper bound in {len(reasons)} of {len(draws)} markets, where it "
            f"counts as infinite. In the first: {reasons[0]}"
        )
    notes += [
        f"{entry['name']} does not revert in the fitted market, so explosive draws of it are kept."
        for entry in market["predictors"]
        if entry["mean_reversion"] <= 0
    ]
    if "predictors" in record and not has_own_moments(market, record):
        notes.append(
            "The estimation record is of other predictors than the market's, so the errors are "
            "those of a typical sample of its length."
        )
    if record.get("shrunk"):
        notes.append("The draws are centred on the shrunk estimates, with least squares' errors.")
    return notes
