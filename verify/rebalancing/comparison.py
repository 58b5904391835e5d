"""Several rules audited against one dual, on the same paths and in one error budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from samegrid.jobs.progress import no_progress, progress_bar
from samegrid.networks.base import Policy
from samegrid.runs.frozen import FrozenRun
from verify.audit import certify_frozen
from verify.certificate import Bracket
from verify.settings import Settings, Tolerance, VarianceBounds


@dataclass(frozen=True)
class Outcome:
    rule: str
    loss_bp_per_year: Bracket
    turnover_per_year: float | None
    costs_bp_per_year: float | None
    warnings: list[str]


def compare_rules(
    run: FrozenRun, policies: Mapping[str, Policy], settings: Settings, accelerator: str = "auto"
) -> list[Outcome]:
    """A whole certificate for each rule, and last for the trained policy."""
    audited: dict[str, Policy | None] = {**policies, "trained policy": None}
    each = replace(
        settings,
        confidence=1 - (1 - settings.confidence) / len(audited),
        states=0,
        radius="conditional",
        baseline_paths=0,
        variance_bounds=VarianceBounds(),  # a proved variance is about one policy's summands
    )
    outcomes = []
    with progress_bar("rules", len(audited)) as bar:
        for rule, policy in audited.items():
            with no_progress():
                found = certify_frozen(run, policy, each, Tolerance(), accelerator)
            figures = found.loss_bp_per_year, found.turnover_per_year, found.costs_bp_per_year
            outcomes.append(Outcome(rule, *figures, found.warnings))
            bar.update()
    return outcomes


def unbeaten(outcomes: Sequence[Outcome]) -> list[str]:
    """The rules that are not certified to lose more than another."""
    uppers = [row.loss_bp_per_year.upper for row in outcomes]
    least = min((upper for upper in uppers if upper is not None), default=float("inf"))
    return [row.rule for row in outcomes if (row.loss_bp_per_year.lower or 0.0) <= least]
