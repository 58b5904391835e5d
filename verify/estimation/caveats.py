"""What must be read with a stress test's figures, in the same words everywhere."""

from typing import Any

from samegrid.model.estimation import describe_sample
from verify.estimation.result import StressCalibration, StressResult


def what_if(result: StressResult) -> str:
    """A label for a test whose sample is not the one that the problem records, or else ''."""
    if not result.what_if:
        return ""
    recorded = result.recorded_years
    against = "" if recorded is None else f", where the problem records {recorded:.4g}"
    return f"a what-if, as if estimated from {describe_sample(result.estimation)}{against}"


def shortfall_warning(calibration: StressCalibration | None, record: dict[str, Any]) -> str:
    """The warning for a large shortfall, with the remedy, or else ''."""
    if calibration is None or not calibration.understates:
        return ""
    shrink = "fit with `--shrink`, " * (not record.get("shrunk"))
    remedy = (
        f"To mend it, {shrink}limit the weights more tightly, or use fewer assets and predictors "
        "or a longer history."
    )
    if calibration.exceeded is None:
        return (
            "These figures may understate the loss: histories of this length could not be "
            f"refitted, so their calibration is unknown. {remedy}"
        )
    return (
        f"These figures may understate the loss. {_finding(calibration)}, against 5% if "
        f"calibrated. Each 'at most' is therefore {calibration.factor:.2f} times that of the "
        f"draws, which may be too little for another policy, and the medians are not raised. "
        f"{remedy}"
    )


def calibration_note(calibration: StressCalibration | None) -> str:
    """What the check found, where that calls for no warning."""
    if calibration is None or calibration.understates:
        return ""
    raised = f", so each 'at most' is {calibration.factor:.2f} times that of the draws"
    return f"{_finding(calibration)}{raised * (calibration.factor > 1)}."


def _finding(calibration: StressCalibration) -> str:
    found = (
        f"{calibration.exceeded:.0%} of {calibration.histories} simulated histories like this one, "
        "the myopic rule for a lump sum truly lost more than its draws allowed"
    )
    if calibration.unmeasured:
        return (
            f"The calibration was not measured with this problem's {calibration.unmeasured}. "
            f"Without them, in {found}"
        )
    return f"In {found}"
