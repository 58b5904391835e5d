"""What each kind of problem would ask of a GPU, and the time that no GPU can save."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from pytorch_lightning import Callback

from benchmarks.harness import Harness, Row, one_thread
from benchmarks.pretend_gpu import GPU, pretend_gpu
from datamodules import BrownianDataModule
from lightning_modules import DualModule, freeze
from lightning_modules.callbacks import Curves
from lightning_modules.cluster import new_trainer
from lightning_modules.fitting import quiet_lightning
from samegrid import FrozenRun, Problem, load_problem
from samegrid.engine.banks import Bank
from samegrid.runs.defaults import defaults_for, recipe_for
from verify.kinds.registry import audit_of
from verify.settings import Settings

PROBLEMS = "us_industries", "us_industries_costs", "retiree_industries", "us_regimes"
_STEPS, _DATES, _CPU = 80, 8, torch.device("cpu")

Gauge = Callable[[], list[float]]
"""Some totals that only grow, such as the seconds so far."""


def launches_and_waits(harness: Harness) -> Iterator[Row]:
    for name in PROBLEMS:
        problem = load_problem(name)
        batch = recipe_for(problem).dual.paths
        settings = Settings(**defaults_for(problem.document()).get("verify", {}))
        with one_thread(), torch.enable_grad():
            run, (whole,) = training_step(problem, batch, _CPU, _seconds)
            _, (floor,) = training_step(problem, 2, _CPU, _seconds)
            dates = [
                verified_date(run, settings, n, _CPU, _seconds)[0] for n in (settings.paths, 2)
            ]
            with pretend_gpu() as gpu:

                def counts() -> list[float]:
                    return [gpu.launches.total(), gpu.waits.total()]

                _, step = training_step(problem, batch, GPU, counts)
                date = verified_date(run, settings, settings.paths, GPU, counts)
        waits = f"{problem.steps + 5} waits" * (problem.costs is not None)
        yield _row(f"a training step, `{name}`", batch, step, whole, floor, waits)
        yield _row(f"a verified date, `{name}`", settings.paths, date, dates[0], dates[1], "")


def training_step(
    problem: Problem, paths: int, device: torch.device, gauge: Gauge
) -> tuple[FrozenRun, list[float]]:
    """The mean over the steps of a short run, since several steps share one walk."""
    recipe = replace(recipe_for(problem).dual, steps=_STEPS, select_every=_STEPS)
    module, readings = DualModule.for_problem(problem, recipe), []
    module.follows_recipe, module.logs_loss = True, False

    class Reader(Callback):
        def on_train_start(self, *_: Any) -> None:
            readings.append(gauge())

        def on_train_batch_end(self, *_: Any) -> None:
            readings.append(gauge())

    with quiet_lightning():
        trainer = new_trainer(device, [Curves(module, lambda point: None), Reader()], _STEPS)
        trainer.fit(module, BrownianDataModule(0, range(1, _STEPS + 1), paths, 2))
    return freeze(module), _shares(readings[0], readings[-1], _STEPS)


@torch.no_grad()
def verified_date(
    run: FrozenRun, settings: Settings, paths: int, device: torch.device, gauge: Gauge
) -> list[float]:
    """The walk and the ledger of the run's own policy, over the first few dates."""
    audit = audit_of(run.dual.to(device), settings, device)
    policies = [] if audit.is_companion(run.policy.to(device)) else [run.policy]
    dates = min(_DATES, run.problem.steps)
    # Other paths warm the solvers' caches, as calibration does.
    audit.book(islice(audit.walk([audit.shocks(Bank.CALIBRATION, 256)], policies), dates))
    before = gauge()
    for block in audit.blocks(Bank.TEST, paths):
        audit.book(islice(audit.walk([block], policies), dates))
    return _shares(before, gauge(), dates)


def _seconds() -> list[float]:
    return [time.process_time()]


def _shares(before: list[float], after: list[float], count: int) -> list[float]:
    return [(end - start) / count for start, end in zip(before, after, strict=True)]


def _row(what: str, paths: int, counts: list[float], whole: float, floor: float, aim: str) -> Row:
    return Row(
        what,
        f"{counts[0]:,.0f} launches, {counts[1]:.0f} waits; {1e3 * floor:.1f} ms with 2 paths",
        f"{1e3 * whole:,.0f} ms with {paths:,} paths",
        f"the floor is {floor / whole:.0%} of it",
        aim,
    )
