"""What each way of rebalancing a mix loses, side by side."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid.jobs.console import warn
from samegrid.model.market import Market
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.result import TableResult
from samegrid_workflows.setup.inputs import compared_rules
from samegrid_workflows.setup.targets import result_files
from samegrid_workflows.setup.unused import as_overrides, warn_of_ignored
from samegrid_workflows.setup.workload import Workload
from verify.policies.files import with_rebalancing
from verify.policies.forms import as_policy
from verify.rebalancing.comparison import RuleOutcome, compare_rules
from verify.report.labels import between, percent
from verify.settings import Settings, run_settings

_MOST_PATHS = 8192  # unless more are asked for
_COLUMNS = (
    "rule",
    "loss_bp_lower",
    "loss_bp_upper",
    "over_best_bp",
    "over_best_standard_error",
    "turnover_per_year",
    "costs_bp_per_year",
)


@dataclass(frozen=True, repr=False)
class RebalanceResult(TableResult):
    """The fields of ``samegrid rebalance --json``. The last of ``rules`` is the trained policy."""

    confidence: float
    rules: list[RuleOutcome]

    def summary(self) -> str:
        header = "rule", "loss, bp a year", "over the lowest", "turnover a year", "costs, bp a year"
        rows = [
            [
                row.rule,
                between(astuple(row.loss_bp_per_year), 2),
                _over_lowest(row),
                percent(row.turnover_per_year, 1),
                None if row.costs_bp_per_year is None else f"{row.costs_bp_per_year:.2f}",
            ]
            for row in self.rules
        ]
        return (
            f"{text_table(header, rows)}\n\n"
            f"The losses are against the optimum, and hold together with {100 * self.confidence:g}%"
            " confidence.\nThe other columns are estimates; ± is one standard error. Today's trade "
            "is included.\nThis certifies the declared model on its grid, not the real market."
        )

    def to_json(self) -> str:
        return strict_json(asdict(self))

    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        return _COLUMNS, [
            [
                row.rule,
                *astuple(row.loss_bp_per_year),
                *(astuple(excess) if (excess := row.over_best_bp_per_year) else (None, None)),
                row.turnover_per_year,
                row.costs_bp_per_year,
            ]
            for row in self.rules
        ]


def rebalance(
    run: FrozenRun | str | Path,
    policy: Any,
    folder: str | Path | None = None,
    *,
    rules: str | Iterable[str | Rebalancing] | None = None,
    settings: Settings | dict[str, Any] | None = None,
    market: Market | None = None,
    accelerator: str = "auto",
) -> RebalanceResult:
    """Certify several rules for trading back to ``policy``, as ``samegrid rebalance``.

    Args:
        run: A run with costs, or its folder.
        policy: The target, in any form that ``verify.certify`` takes.
        folder: Where to write ``rebalance.json`` and ``rebalance.csv``; by default nowhere.
        rules: Such as ``["quarterly", "band=0.05"]``; by default seven usual ones.
        settings, market, accelerator: As for ``verify.certify``, but with at most 8,192 paths
            unless ``paths`` is given.
    """
    files, accelerator = result_files(folder, "rebalance"), arguments.accelerator(accelerator)
    parsed, run = compared_rules(rules), as_run(run, market)
    checked = run_settings(run.config, settings)
    if not isinstance(settings, Settings) and "paths" not in (settings or {}):
        checked = with_fewer_paths(checked)
    warn_of_ignored("rebalance", as_overrides(settings))
    if (target := as_policy(policy, run.problem)) is None:
        raise InputError("rebalance needs a policy to trade back to. Pass one.")
    policies = {str(rule): with_rebalancing(target, run.problem, rule) for rule in parsed}
    # One pass for each rule, one for the trained policy, and one that ranks the rules.
    with Workload.of_brackets(run.problem.document(), checked, len(policies) + 2).forecast():
        outcomes = compare_rules(run, policies, checked, accelerator)
    warn(dict.fromkeys(note for outcome in outcomes for note in outcome.warnings))
    result = RebalanceResult(checked.confidence, outcomes)
    result.write(files)
    return result


def with_fewer_paths(settings: Settings) -> Settings:
    return replace(settings, paths=min(settings.paths, _MOST_PATHS))


def _over_lowest(row: RuleOutcome) -> str | None:
    if (estimate := row.over_best_bp_per_year) is None:
        return None
    return f"{estimate.mean:+.2f} ± {estimate.standard_error:.2f}" if estimate.mean else "lowest"
