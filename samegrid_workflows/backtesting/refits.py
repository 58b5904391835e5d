"""A backtest's trainings, one for each refit, with their progress."""

import time
from collections.abc import Iterator
from pathlib import Path

from samegrid.backtest.legs import Leg
from samegrid.jobs import console, ranks
from samegrid.jobs.progress import expecting, no_progress, progress_bar
from samegrid.model.problem import Problem
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.backtesting.folder import REFITS
from samegrid_workflows.backtesting.plan import BacktestPlan
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.workload import Workload


def refitted(
    plan: BacktestPlan, config: Config, folder: Path | None
) -> Iterator[tuple[Leg, Problem, Path | None]]:
    """Each leg, with its problem and the folder for its run."""
    dates = (str(plan.sample.ends[leg.periods.start].date()) for leg in plan.legs)
    runs = [folder and folder / REFITS / date for date in dates]
    workload = Workload.of(plan.legs[0].document, config)
    work = sum(workload.refitting(ranks.count(), RunFolder(run) if run else None) for run in runs)
    started = console.command_started or time.monotonic()
    with expecting(work, started), progress_bar("refits", len(runs)) as bar:
        for each in zip(plan.legs, plan.problems, runs, strict=True):
            yield each
            bar.update()


def trained_on(problem: Problem, config: Config, folder: Path | None) -> FrozenRun:
    from lightning_modules import train

    with no_progress():
        accelerator = config.trainer.accelerator
        return train(problem, folder, config.recipe, config.seed, accelerator=accelerator)
