"""One state: the policy's weights and trades there, and what is certified of the optimum."""

import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from samegrid.files.storage import strict_json
from samegrid.files.typed_json import finite_or_null
from samegrid.jobs.console import warn
from samegrid.model.market import Market
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.allocation.query import PolicyQuery
from samegrid_workflows.allocation.trade_list import TradeList
from samegrid_workflows.result import JobResult
from samegrid_workflows.setup.unused import as_overrides, warn_of_ignored
from verify.audit import certify_state
from verify.certificate import StateStatement
from verify.report.summary import state_table
from verify.settings import Settings, run_settings


@dataclass(frozen=True, repr=False)
class StateResult(JobResult):
    heading: str
    weights: dict[str, float]  # the trained policy's
    trades: TradeList | None
    state: StateStatement  # what is certified of the optimum
    confidence: float | None  # None where only the trades are given

    def summary(self) -> str:
        trades = self.trades.summary() if self.trades else ""
        if self.confidence is None:
            why = textwrap.fill(
                f"The optimal weights get no intervals: {self.state.withheld}.", 100
            )
            return f"{self.heading}: the trained policy's trades\n{trades}\n{why}"
        lines = [
            f"{self.heading}: {100 * self.confidence:g}% confidence",
            *[trades, ""] * bool(trades),
            state_table(self.state, self.weights),
            "This certifies the declared model on its grid, not the real market.",
        ]
        return "\n".join(lines)

    def to_json(self) -> str:
        own = self.trades.record() if self.trades else {"weights": self.weights}
        return strict_json(finite_or_null(asdict(self.state) | own))


def weights(
    run: FrozenRun | str | Path,
    step: int = 0,
    state: Any = None,
    *,
    holdings: Any = None,
    wealth: float | None = None,
    settings: Settings | dict[str, Any] | None = None,
    market: Market | None = None,
) -> StateResult:
    """Certify one state afresh, as ``samegrid weights``.

    Args:
        run: A run, or its folder.
        step: The date; 0 is today.
        state: Predictors' values by name. The others are at their starting values.
        holdings, wealth: As for ``trades``.
        settings, market: As for ``verify.certify``.

    >>> import lightning_modules, samegrid
    >>> found = weights(lightning_modules.train(samegrid.load_problem("merton")), step=2)
    >>> found.state.step, found.weights.keys() == found.state.optimal_weights.keys()
    (2, True)
    """
    query = PolicyQuery.of(run := as_run(run, market), state, holdings, wealth)
    problem, step, checked = run.problem, query.step(step), run_settings(run.config, settings)
    warn_of_ignored(job_name(run), as_overrides(settings))
    values = query.predictors
    certified = certify_state(run, step, list(values.values()), checked)
    if certified.withheld and not problem.costs:
        warn([f"the intervals are withheld: {certified.withheld}."])
    (chosen,) = query.weights(step, [list(values.values())])
    where = "".join(f", {name}={value:g}" for name, value in values.items())
    return StateResult(
        f"Step {step} (year {problem.time(step):.4g}){where}",
        dict(zip(problem.market.assets, chosen, strict=True)),
        TradeList.of(query, chosen) if query.holdings else None,
        certified,
        None if problem.costs and certified.withheld else checked.confidence,
    )


def job_name(run: FrozenRun) -> str:
    """With costs no state is audited, so fewer settings count."""
    return "weights with costs" if run.problem.costs else "weights"
