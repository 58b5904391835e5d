"""``python -m benchmarks.hark``: certify the policy of econ-ark's HARK, and time it beside ours.

HARK solves one risky asset on grids, and gives no bound of its own. Times are CPU seconds.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType
from torch import Tensor

import samegrid
import verify
from lightning_modules import train
from samegrid.jobs.console import warn
from samegrid.kinds.cash_flows.transition import life_of
from verify.report.losses import PERCENT

Result = TypeVar("Result")

GRIDS = {
    "default grids": {},
    "25 nodes a shock": {"PermShkCount": 25, "TranShkCount": 25, "RiskyCount": 25},
}


class HarkPolicy:
    """For yearly dates, one asset, no bequest, and an income that all follows the wage or is all
    fixed. HARK counts money in units of that income, without its passing shock."""

    def __init__(self, problem: samegrid.Problem, grids: dict[str, int]) -> None:
        life, market = life_of(problem), problem.market.factor_form()
        assert market is not None and problem.step_length == 1 and not life.bequest_weights.any()
        assert not (life.fixed_income.any() and life.wage_income.any())
        self.income = (life.fixed_income + life.wage_income)[:-1]
        steps, weights = problem.steps - 1, life.spending_weights[:-1]
        survival = life.alive[1:-1] / life.alive[:-2]
        agent = PortfolioConsumerType(
            T_cycle=steps,
            CRRA=problem.risk_aversion,
            DiscFac=float(weights[1] / weights[0] / survival[0]),
            LivPrb=survival.tolist(),
            Rfree=[math.exp(market.rate)] * steps,
            RiskyAvg=math.exp(market.rate + float(market.premium[0])),
            RiskyStd=float(market.loadings[0, 0]),
            PermGroFac=(self.income[1:] / self.income[:-1]).tolist(),
            PermShkStd=life.wage_volatility[:-1].tolist(),
            TranShkStd=life.wage_noise[1:-1].tolist(),
            UnempPrb=0.0,
            UnempPrbRet=0.0,
            **grids,
        )
        agent.solve()
        self.solution = [*agent.solution[:steps], agent.solution_terminal]

    def __call__(
        self, time: Tensor, wealth: Tensor, income: Tensor, wage: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = round(float(time[0]))
        date, unit = self.solution[step], self.income[step] * wage
        cash = ((wealth + income) / unit).numpy()
        share = np.clip(date.ShareFuncAdj(cash), 0, 1)
        return unit * torch.tensor(date.cFuncAdj(cash)), torch.tensor(share)[:, None]


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def compare(name: str, paths: int | None) -> None:
    """``name`` is a problem, or a run's folder, which gives HARK's rows alone."""
    policies: dict[str, tuple[HarkPolicy | None, float]] = {}
    if Path(name).is_dir():
        run = samegrid.load_run(name)
    else:
        run, training = timed(partial(train, samegrid.load_problem(name)))
        policies["samegrid"] = None, training
    problem = run.problem
    settings = {"states": 0, "baseline_paths": 0} | ({"paths": paths} if paths else {})
    HarkPolicy(problem, {"aXtraCount": 8})  # so that no compilation is timed
    for label, grids in GRIDS.items():
        policies[f"HARK, {label}"] = timed(partial(HarkPolicy, problem, grids))
    for label, (policy, solving) in policies.items():
        found, certifying = timed(partial(verify.certify, run, policy, settings=settings))
        assert found.loss_percent is not None
        spent, loss = f"{found.start_spending:,.0f}", PERCENT.figure(found.loss_percent)
        cells = f"`{Path(name).name}`", label, spent, loss, f"{solving:.1f}", f"{certifying:.0f}"
        print(f"| {' | '.join(cells)} |", flush=True)
        warn(found.warnings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hark")
    parser.add_argument("problems", nargs="*", default=["retiree", "cgm"])
    parser.add_argument("--paths", type=int, help="of each certificate; default: the run's")
    arguments = parser.parse_args()
    print("| problem | policy | spends today | certified loss | to solve, s | to certify, s |")
    print("|---|---|---|---|---|---|")
    for problem_name in arguments.problems:
        compare(problem_name, arguments.paths)
