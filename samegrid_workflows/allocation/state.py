"""One state: the policy's weights and trades there, and what is certified of the optimum."""

import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from samegrid.files.remarks import printable
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid.files.typed_json import finite_or_null
from samegrid.jobs.console import warn
from samegrid.kinds.frictionless.step import FRICTIONLESS
from samegrid.kinds.registry import kind_of
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.allocation.plan import SpendingPlan
from samegrid_workflows.allocation.query import PolicyQuery
from samegrid_workflows.allocation.trade_list import TradeList
from samegrid_workflows.result import JobResult
from samegrid_workflows.setup.unused import as_overrides, warn_of_ignored
from verify.audit import certify_state
from verify.certificate import StateStatement
from verify.report.labels import money
from verify.report.summary import state_table
from verify.settings import Settings, run_settings

_ONLY_FROM_TODAY = (
    "This is advice for the declared model, not the real market. The run's certificate bounds the "
    "loss, and the optimal choice, from the problem's own starting state only."
)


@dataclass(frozen=True, repr=False)
class StateResult(JobResult):
    heading: str
    weights: dict[str, float]  # the trained policy's
    trades: TradeList | None
    state: StateStatement  # what is certified of the optimum
    confidence: float | None  # None where this kind of problem has no intervals at a state
    plan: SpendingPlan | None = None  # with cash flows

    @property
    def spending(self) -> float | None:
        """The trained policy's, a year. None where nothing is spent."""
        return self.plan.spending if self.plan else None

    def summary(self) -> str:
        parts = [part.summary() for part in (self.plan, self.trades) if part]
        if self.confidence is not None:
            heading = f"{self.heading}: {100 * self.confidence:g}% confidence"
            body = "\n\n".join([*parts, state_table(self.state, self.weights)])
            return f"{heading}\n{body}\nThis certifies the declared model, not the real market."
        rows = [[printable(asset), f"{weight:z.2%}"] for asset, weight in self.weights.items()]
        body = "\n".join(parts) or text_table(["asset", "weight"], rows, right=True, indent="  ")
        why = f"The optimal weights get no intervals: {self.state.withheld}."
        if self.plan:
            why = _ONLY_FROM_TODAY
        what = "'s trades" * bool(self.trades and not self.plan)
        return f"{self.heading}: the trained policy{what}\n{body}\n{textwrap.fill(why, 100)}"

    def to_json(self) -> str:
        own = self.trades.record() if self.trades else {"weights": self.weights}
        own |= self.plan.record() if self.plan else {}
        stated = asdict(self.state)
        if not self.state.reasons:  # as in a certificate
            del stated["reasons"]
        return strict_json(finite_or_null(stated | own))


def weights(
    run: FrozenRun | str | Path,
    step: int | None = None,
    state: Any = None,
    *,
    holdings: Any = None,
    wealth: float | None = None,
    age: float | None = None,
    income: float | None = None,
    wage: float | None = None,
    settings: Settings | dict[str, Any] | None = None,
    market: Market | None = None,
) -> StateResult:
    """What to hold and spend at one state, and what is certified there, as ``samegrid weights``.

    Args:
        run: A run, or its folder.
        step: The date; by default 0, today.
        state: Predictors' values by name. The others are at their starting values.
        holdings, wealth: As for ``trades``. With cash flows the wealth is that before the date's
            income, and by default today's, or at a later date the middle outcome's.
        age: The date, in place of ``step``.
        income: With cash flows: this date's, a year. By default what the problem expects.
        wage: The lasting factor on pay, 1 today. By default the one that ``income`` implies.
        settings, market: As for ``verify.certify``.

    >>> import lightning_modules, samegrid
    >>> found = weights(lightning_modules.train(samegrid.load_problem("merton")), step=2)
    >>> found.state.step, found.weights.keys() == found.state.optimal_weights.keys()
    (2, True)
    """
    query = PolicyQuery.of(run := as_run(run, market), state, holdings, wealth, income, wage)
    problem, step, checked = run.problem, query.step(step, age), run_settings(run.config, settings)
    warn_of_ignored(job_name(run), as_overrides(settings))
    values, means = query.predictors, query.means(step)
    certified = certify_state(run, step, list(values.values()), checked)
    if certified.withheld and _audits_states(run):
        warn([f"the intervals are withheld: {certified.withheld}."])
    answer = query.answer(step, [list(values.values())], means)
    chosen = dict(zip(problem.market.assets, answer.weights[0].tolist(), strict=True))
    heading, plan = f"Step {step} (year {problem.time(step):.4g})", None
    if means and answer.choice and problem.life:
        date = None if problem.age is None else float(problem.timeline.dates[step])
        spending = float(answer.choice.spending) if problem.life.spends else None
        plan = SpendingPlan(means, date, spending, float(answer.choice.savings), chosen)
        heading = (
            f"{problem.timeline.name(step).capitalize()}, wealth {money(means.wealth)}, "
            f"income {money(means.income)} a year"
        )
    return StateResult(
        heading + "".join(f", {name}={value:g}" for name, value in values.items()),
        chosen,
        TradeList.of(query, answer, means) if query.holdings else None,
        certified,
        checked.confidence if _audits_states(run) or not certified.withheld else None,
        plan,
    )


def job_name(run: FrozenRun) -> str:
    """Where no state is audited, fewer settings count."""
    if _audits_states(run):
        return "weights"
    return "weights with costs" if run.problem.costs else "weights for this kind of problem"


def _audits_states(run: FrozenRun) -> bool:
    return kind_of(run.problem) is FRICTIONLESS
