"""``python -m benchmarks.costs [PROBLEM|RUN...]``: other ways to trade, under our certificate."""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.multi_period import Planner, Tuning, Twin
from lightning_modules import train
from samegrid import Problem, load_problem
from samegrid.model.holdings import HeldPortfolio, cost_rates, trade
from samegrid.model.state import State, StepShocks
from samegrid.reference import solve
from samegrid.runs.frozen import FrozenRun, load_run
from verify import Settings
from verify.core.loss import value_bounds
from verify.core.passes import calibration_pass, residual_pass
from verify.core.value import STATEMENTS, ValueBounds
from verify.kinds.costs.audit import CostsAudit
from verify.policies.findings import NOTHING_HIDDEN
from verify.report.labels import between

Arguments = tuple[Tensor, ...]

_CANDIDATES: dict[str, tuple[Any, ...]] = {
    "lookahead": (1, 6, 12, 24, 36),
    "cost_factor": (0.5, 0.75, 1.0, 1.5, 2.0, 3.0),
    "risk_factor": (0.8, 0.9, 1.0, 1.1),
}
_TEST_SEED, _TUNING_SEED, _TUNING_PATHS = 0, 1, 256
_VISITED_PATHS, _BATCH = 2, 1024
# cvxportfolio's solver stops about this far from the optimum where the objective is flat.
_AGREEMENT = 2e-3


class Outcome(NamedTuple):
    value: ValueBounds
    turnover_per_year: float
    costs_bp_per_year: float


def audit(run: FrozenRun, policies: list[Callable], paths: int, seed: int) -> list[Outcome]:
    """On common paths. The brackets hold together at 95%."""
    own = CostsAudit(run.dual, Settings(paths=paths), seed, torch.device("cpu"))
    calibration, alpha = calibration_pass(own), 0.05 / (len(STATEMENTS) * len(policies))
    return [
        Outcome(value_bounds(own, seen, NOTHING_HIDDEN, calibration.y, alpha), **own.trading(seen))
        for seen in residual_pass(own, calibration, policies)
    ]


def tuned(run: FrozenRun) -> Tuning:
    """Each setting in turn moves through its candidates while the loss falls, on separate paths."""
    losses: dict[Tuning, float] = {}

    def loss(tuning: Tuning) -> float:
        tuning = replace(tuning, lookahead=min(tuning.lookahead, run.problem.steps))
        if tuning not in losses:
            (outcome,) = audit(run, [Twin(run.problem, tuning)], _TUNING_PATHS, _TUNING_SEED)
            losses[tuning] = outcome.value.residual.mean
            print(f"{tuning}: residual {losses[tuning]:.3g}", file=sys.stderr)
        return losses[tuning]

    best = Tuning(12)
    for name, values in _CANDIDATES.items():
        start = values.index(getattr(best, name))
        for direction in (values[start + 1 :], values[:start][::-1]):
            for value in direction:
                if loss(trial := replace(best, **{name: value})) >= loss(best):
                    break
                best = trial
            if getattr(best, name) != values[start]:
                break
    return best


def cost_blind(problem: Problem) -> Callable:
    """The exact optimum of the same problem without costs."""
    solution = solve(replace(problem, costs=None, holdings=None))

    def policy(time: Tensor, wealth: Tensor, predictors: Tensor, holdings: Tensor) -> Tensor:
        step = round(float(time[0]) / problem.step_length)
        return torch.tensor(solution.weights(step, predictors.numpy()))

    return policy


def visited(problem: Problem, policy: Callable, paths: int) -> list[Arguments]:
    """What the policy is shown at each date, on seeded paths."""
    generator, state = torch.Generator().manual_seed(0), State.today(problem, paths)
    portfolio = HeldPortfolio.starting_at(state)
    seen: list[Arguments] = []
    for _ in range(problem.steps):
        seen.append(portfolio.policy_arguments(state))
        made = trade(policy(*seen[-1]), portfolio.holdings, cost_rates(problem))
        traded, orthogonal = (
            torch.randn(paths, len(names), dtype=torch.float64, generator=generator)
            for names in (problem.market.assets, problem.market.predictors)
        )
        portfolio, state = (
            portfolio.after(state, made, StepShocks(traded, orthogonal)),
            state.after(traded, orthogonal),
        )
    return seen


def milliseconds(policy: Callable, calls: list[Arguments]) -> float:
    """CPU time for one state."""
    start = time.process_time()
    for arguments in calls:
        policy(*arguments)
    return 1e3 * (time.process_time() - start) / sum(len(call[0]) for call in calls)


def rows(name: str, run: FrozenRun, paths: int) -> list[list[str]]:
    problem, tuning = run.problem, tuned(run)
    twin, library = Twin(problem, tuning), Planner(problem, tuning)
    dates = visited(problem, twin, _VISITED_PATHS + 1)
    warming, *alone = (
        [tuple(part[[path]] for part in date) for date in dates]
        for path in range(_VISITED_PATHS + 1)
    )
    # Today's state is the same on every path, and the planner would remember its answer.
    singles = [call for path in alone for call in path[1:]]
    batches = visited(problem, run.policy, _BATCH)
    label = "cvxportfolio: {} dates ahead, costs × {:g}, risk × {:g}".format(*astuple(tuning))
    timed: dict[str, Callable] = {
        "trained": run.policy,
        label: library,
        "cost-blind optimum": cost_blind(problem),
    }
    audited = [twin if policy is library else policy for policy in timed.values()]
    table = []
    for (label, policy), outcome in zip(
        timed.items(), audit(run, audited, paths, _TEST_SEED), strict=True
    ):
        milliseconds(policy, warming)
        table.append(
            [
                f"`{name}`",
                label,
                between(astuple(outcome.value.loss_bp_per_year), 2),
                f"{outcome.turnover_per_year:.0%}",
                f"{milliseconds(policy, singles):.1f}",
                "" if policy is library else f"{milliseconds(policy, batches):.4f}",
            ]
        )
    gap = max(float((twin(*call) - library(*call)).abs().max()) for call in singles)
    print(f"The twin and cvxportfolio differ by at most {gap:.1e} in a weight.", file=sys.stderr)
    if not gap <= _AGREEMENT:
        raise RuntimeError("the audited twin is not cvxportfolio's policy.")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.costs")
    parser.add_argument(
        "problems",
        nargs="*",
        default=["brown_smith_costs", "us_industries_costs"],
        metavar="PROBLEM|RUN",
        help="a problem is trained first, with the defaults",
    )
    parser.add_argument("--paths", type=int, default=2048)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = "problem | policy | loss, bp a year | turnover a year | ms a decision"
    print(f"| {header} | the same, in batches of {_BATCH:,} |\n{'|---' * 6}|")
    for name in arguments.problems:
        run = load_run(name) if Path(name).is_dir() else train(load_problem(name))
        with torch.no_grad():
            for row in rows(Path(name).stem, run, arguments.paths):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
