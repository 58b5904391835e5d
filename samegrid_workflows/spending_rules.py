"""What the usual spending rules lose, side by side, each also at its best rate."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files import arguments
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid.jobs.console import warn
from samegrid.kinds.cash_flows.spending_rules import SpendingRule
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.result import TableResult
from samegrid_workflows.setup.inputs import compared_spending_rules
from samegrid_workflows.setup.targets import result_files
from samegrid_workflows.setup.unused import as_overrides, warn_of_ignored
from samegrid_workflows.setup.workload import Workload
from verify.certificate import Bracket, Ruin
from verify.kinds.cash_flows.rule_comparison import SpendingRules
from verify.policies.arguments import spends
from verify.policies.forms import as_policy
from verify.report.labels import chance
from verify.report.losses import PERCENT
from verify.report.paths import simulate
from verify.report.retirement import DEEP_CUT, chance_in_life, first_draw, setbacks
from verify.settings import Settings, run_settings

_COLUMNS = (
    "rule",
    "best_rate",
    "loss_percent_lower",
    "loss_percent_upper",
    "start_spending",
    "chance_of_running_out",
    "chance_of_deep_cut",
    "chance_of_ruin",
)


@dataclass(frozen=True)
class SpendingOutcome:
    rule: str
    best_rate: bool  # the rate is the best that was found for this kind of rule
    loss_percent: Bracket
    start_spending: float | None
    chance_of_running_out: float | None  # of living to see no savings left
    chance_of_deep_cut: float | None
    ruin: Ruin | None
    warnings: list[str]


@dataclass(frozen=True, repr=False)
class SpendingResult(TableResult):
    """The fields of ``samegrid spending --json``. The last of ``rules`` is no named rule."""

    confidence: float
    weights: str
    rules: list[SpendingOutcome]
    always_ruined: list[str]  # the kinds of rule that have no best rate
    cut_from: str  # a deep cut is measured from the spending at this date
    simulated_paths: int

    def summary(self) -> str:
        def figure(share: float | None) -> str | None:
            return None if share is None else chance(share, self.simulated_paths)

        header = "rule", "loss", "spends today", "savings run out", "deep cut"
        rows = [
            [
                row.rule + " (best rate)" * row.best_rate,
                PERCENT.figure(row.loss_percent),
                None if row.start_spending is None else f"{row.start_spending:,.0f}",
                figure(row.chance_of_running_out),
                figure(row.chance_of_deep_cut),
            ]
            for row in self.rules
        ]
        notes = [f"{row.rule}: {row.warnings[0]}" for row in self.rules if row.ruin]
        if self.always_ruined:
            notes.append(f"No rate was found free of ruin for {', '.join(self.always_ruined)}.")
        notes += [
            f"The losses are in lifetime spending against the optimum, and hold together with "
            f"{100 * self.confidence:g}% confidence.",
            "The chances are of living to see it, and are estimates. A deep cut is "
            f"{DEEP_CUT:.0%} below the rule's spending on reaching {self.cut_from}.",
            "This certifies the declared model on its grid, not the real market.",
        ]
        return "\n".join([f"Weights: {self.weights}", text_table(header, rows), "", *notes])

    def to_json(self) -> str:
        return strict_json(asdict(self))

    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        return _COLUMNS, [
            [
                row.rule,
                row.best_rate,
                *astuple(row.loss_percent),
                row.start_spending,
                row.chance_of_running_out,
                row.chance_of_deep_cut,
                row.ruin and row.ruin.chance,
            ]
            for row in self.rules
        ]


def spending(
    run: FrozenRun | str | Path,
    policy: Any = None,
    folder: str | Path | None = None,
    *,
    rules: str | Iterable[str | SpendingRule] | None = None,
    settings: Settings | dict[str, Any] | None = None,
    market: Market | None = None,
    accelerator: str = "auto",
) -> SpendingResult:
    """Certify several spending rules on the weights of ``policy``, as ``samegrid spending``.

    Args:
        run: A run with spending, or its folder.
        policy: The weights, in any form that ``verify.certify`` takes; by default the trained ones.
        folder: Where to write ``spending.json`` and ``spending.csv``; by default nowhere.
        rules: Such as ``["fixed=3.5%", "life"]``; by default the six usual ones. Each kind is also
            audited at its best rate.
        settings, market, accelerator: As for ``verify.certify``.
    """
    files, accelerator = result_files(folder, "spending"), arguments.accelerator(accelerator)
    asked, run = compared_spending_rules(rules), as_run(run, market)
    if not spends(problem := run.problem):
        raise InputError("spending rules are compared on a problem with spending; this has none.")
    checked = run_settings(run.config, settings)
    warn_of_ignored("spending", as_overrides(settings))
    compared = SpendingRules(run, as_policy(policy, problem), checked)
    best = compared.best_rates(asked)
    audited: list[SpendingRule | None] = []
    for kind in dict.fromkeys(rule.kind for rule in asked):
        own = [*(rule for rule in asked if rule.kind == kind), best.get(kind)]
        audited += dict.fromkeys(filter(None, own))
    audited.append(None)
    with Workload.of_brackets(problem.document(), checked, len(audited)).forecast():
        losses = compared.losses(audited, accelerator)

    guards = [compared.guarded(rule) for rule in audited]
    simulated = [simulate(problem, guard, checked.seed or 0) for guard in guards]
    reference = simulated[-1]
    start, count = (
        (0, 0) if isinstance(reference, str) else (first_draw(reference), reference.count)
    )
    own_spending = compared.weights is not None and "spending" in guards[-1].own_parts
    outcomes = []
    for rule, loss, paths in zip(audited, losses, simulated, strict=True):
        today = running_out = deep_cut = None
        if not isinstance(paths, str):
            today = float(paths.spending[0, 0])
            running_out, deep_cut = (chance_in_life(problem, s) for s in setbacks(paths, start))
        name = str(rule or ("its own spending" if own_spending else "trained spending"))
        is_best = rule is not None and rule == best.get(rule.kind)
        figures = loss.loss_percent, today, running_out, deep_cut, loss.ruin, loss.warnings
        outcomes.append(SpendingOutcome(name, is_best, *figures))
    shared = [note for note in outcomes[0].warnings if all(note in o.warnings for o in outcomes)]
    warn(shared)
    warn(f"{o.rule}: {n}" for o in outcomes if not o.ruin for n in o.warnings if n not in shared)
    result = SpendingResult(
        checked.confidence,
        compared.weights.name if compared.weights else "trained",
        outcomes,
        [kind for kind, rule in best.items() if rule is None],
        problem.timeline.name(start),
        count,
    )
    result.write(files)
    return result
