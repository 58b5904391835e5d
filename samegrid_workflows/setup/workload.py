"""A job's size before it starts: for the forecast of its time, and its number of ranks."""

import math
import os
import re
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from samegrid.jobs import console
from samegrid.jobs.forecast import date_work
from samegrid.kinds.cash_flows.sizing import CPU_BLOCK_PATHS, ROUND_STEPS
from samegrid.kinds.frictionless.sizing import cpu_block_paths
from samegrid.runs.folder import RunFolder
from samegrid_workflows.setup import machine
from samegrid_workflows.setup.config import Config, Hardware
from samegrid_workflows.setup.environment import launched
from verify.settings import Settings

_BASELINES, _FAR_PATHS, _FIXED_MIX_WORK = 3, 100, 4600
_LARGE = 2e7  # work at one asset; about a minute on one core
_DOUBLING_ASSETS = 50  # where a path costs twice what it does at one asset
_FEW_ASSETS = 20
_FAN_WORK_AN_ASSET = 8
_STEPS_A_WALK_WITH_COSTS, _BATCHES_A_WALK_WITH_COSTS = 32, 20  # on average
_SHORT_WALKS_WITH_COSTS = 3  # the pilot, and the last of each of training's two parts
_COSTS_KEY = re.compile(rb"^costs:", re.MULTILINE)
_FAN_KEYS = re.compile(rb"^(cash_flows|spending|  regimes|  scenarios):", re.MULTILINE)
_MOST_RANKS = 8  # the default test bank has this many blocks; further cores become threads
_BYTES_A_RANK = 1.5 * 2**30
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Workload:
    """The work that a job gives its first rank, in the units of ``date_work``."""

    config: Config
    dates: int
    assets: int
    has_predictors: bool
    certificates: int = 1
    has_costs: bool = False
    has_fans: bool = False  # the dual is shaped on a fan of outcomes at each date

    @classmethod
    def of(cls, document: dict[str, Any], config: Config, certificates: int = 1) -> "Workload":
        market = document["market"]
        sizes = document["steps"], len(market["assets"]), bool(market["predictors"])
        return cls(config, *sizes, certificates, "costs" in document, _has_fans(document))

    @classmethod
    def of_run(cls, folder: RunFolder, config: Config, certificates: int = 1) -> "Workload":
        """For verifying only. A damaged folder counts as small; loading it names the damage."""
        costs, fans = (_stored_has(folder.problem, keys) for keys in (_COSTS_KEY, _FAN_KEYS))
        return cls(config, *_stored_sizes(folder.problem), False, certificates, costs, fans)

    @classmethod
    def of_brackets(
        cls, document: dict[str, Any], settings: Settings, count: int = 1
    ) -> "Workload":
        """For brackets over the whole horizon, with no states and no baselines."""
        lean = replace(settings, states=0, baseline_paths=0, radius="conditional")
        return cls.of(document, Config(verify=lean), count)

    def training(self, ranks: int = 1, folder: RunFolder | None = None) -> float:
        """The work of training, less what ``folder`` already holds."""
        recipe, work = self.config.recipe, 0.0
        for role, stage in (("dual", recipe.dual), ("policy", recipe.policy)):
            constant = not (self.has_predictors or self.has_costs or self.has_fans)
            exact = constant and (role == "dual" or stage.network == "hedge")
            idle = role == "policy" and not stage.anchor_steps + stage.steps
            if exact or idle or (folder and folder.frozen(role).exists()):
                continue
            scored = max(0, len(folder.snapshots(role)) - 1) if folder else 0
            steps = max(0, stage.anchor_steps + stage.steps - scored * stage.select_every)
            scorings = 1 + math.ceil(steps / stage.select_every)
            walks, paths = steps / ROUND_STEPS if self.has_fans else steps, stage.paths
            if self.has_costs:
                walks, paths = steps / _STEPS_A_WALK_WITH_COSTS, paths * _BATCHES_A_WALK_WITH_COSTS
                work += _SHORT_WALKS_WITH_COSTS * self._date(stage.paths)
            work += walks * self._date(paths / ranks)
            work += scorings * self._date(recipe.selection_paths / ranks)
        return work * min(self.dates, recipe.dates or self.dates)

    def refitting(self, ranks: int, folder: RunFolder | None) -> float:
        """One refit of a backtest: its training, and the search for the best fixed mix."""
        search = _FIXED_MIX_WORK if self.has_predictors else self._date(1)
        return self.training(ranks, folder) + self.dates * search

    def verifying(self, ranks: int = 1) -> float:
        settings = self.config.verify
        block, far = cpu_block_paths(self.assets), self._date(_FAR_PATHS)
        if self.has_fans:
            block, far = CPU_BLOCK_PATHS, far * self.has_predictors

        def bank(paths: int, ranks: int = 1) -> float:
            return math.ceil(paths / block / ranks) * self._date(min(paths, block))

        horizon = bank(settings.calibration_paths, ranks) + bank(settings.paths, ranks) + far
        baseline = min(settings.baseline_paths, settings.paths)
        if self.has_fans or self.has_costs:  # the baselines share paths; only today is audited
            others = baseline, settings.state_paths * bool(settings.states)
            horizon += sum(bank(paths, ranks) + far for paths in others if paths)
            return self.certificates * self.dates * horizon
        if baseline:
            horizon += math.ceil(_BASELINES / ranks) * (bank(baseline) + far) + _FIXED_MIX_WORK
        state = (
            self._date(settings.state_paths) + self._date(settings.state_calibration_paths) + far
        )
        # A restart has half the horizon left, on average.
        return self.certificates * self.dates * (horizon + settings.states / ranks * state / 2)

    def hardware(self, trains: bool, inputs: Sequence[str | None] = ()) -> Hardware:
        """The hardware that the user chose, or else one rank a core for a large job on CPUs.

        ``inputs`` are the files that each rank would read again, which a pipe does not allow.
        """
        given, recipe = self.config.trainer, self.config.recipe
        piped = any(map(_is_stream, filter(None, inputs)))
        if self._is_chosen() or not self._is_large(trains) or piped:
            return given
        if given.accelerator != "cpu" and (given.accelerator != "auto" or machine.has_gpu()):
            return given
        limits = machine.cores(), machine.memory_bytes() / _BYTES_A_RANK, _MOST_RANKS
        batches = recipe.dual.paths, recipe.policy.paths, recipe.selection_paths
        return replace(given, devices=max(1, int(min(*limits, *batches))))

    def spare_threads(self, trains: bool) -> None:
        """Keep a small job on one thread: waking a second costs more than its operations do."""
        if not (self._is_chosen() or self._is_large(trains) or self.assets > _FEW_ASSETS):
            import torch

            torch.set_num_threads(1)

    def _date(self, paths: float) -> float:
        return date_work(paths, self.assets)

    def _is_chosen(self) -> bool:
        threads = any(map(os.environ.get, _THREAD_VARIABLES))
        return threads or self.config.trainer.devices is not None or launched()

    def _is_large(self, trains: bool) -> bool:
        # A training step with costs is mostly Python calls, which ranks repeat and do not share.
        if trains and self.has_costs:
            return False
        work = self.verifying() + self.training() * trains
        if self.has_fans:
            return work * _FAN_WORK_AN_ASSET * self.assets > _LARGE
        return work * (1 + (self.assets / _DOUBLING_ASSETS) ** 2) > _LARGE

    def forecast(
        self, folder: RunFolder | None = None, verifies: bool = True
    ) -> AbstractContextManager[None]:
        """Show the time left for training what ``folder`` lacks, if given, and for verifying."""
        from samegrid.jobs import ranks

        work = self.training(ranks.count(), folder) if folder else 0.0
        return forecasting(work + self.verifying(ranks.count()) * verifies)


def forecasting(work: float) -> AbstractContextManager[None]:
    """Show the time left for ``work``, in the units of ``date_work``."""
    from samegrid.jobs import progress

    return progress.expecting(work, console.command_started or time.monotonic())


def _has_fans(document: dict[str, Any]) -> bool:
    lives = "cash_flows" in document or "spending" in document
    return lives or "regimes" in document["market"] or "scenarios" in document["market"]


def _stored_has(path: Path, keys: re.Pattern[bytes]) -> bool:
    with suppress(OSError):
        return path.is_file() and bool(keys.search(path.read_bytes()))
    return False


def _stored_sizes(path: Path) -> tuple[int, int]:
    """Dates and assets, from the file's first lines: parsing a large one takes many seconds."""
    dates = 0
    if not path.is_file():
        return 0, 0
    with suppress(OSError, ValueError, yaml.YAMLError), path.open("rb") as file:
        words = (getattr(event, "value", None) for event in yaml.parse(file))
        for word in words:
            if word == "steps":
                dates = int((next(words) or "")[:9])
            elif word == "assets":
                next(words)  # the list opens
                return dates, len(list(takewhile(lambda name: name is not None, words)))
    return 0, 0


def _is_stream(name: str) -> bool:
    return name.startswith(("/dev/", "/proc/")) or Path(name).is_fifo()
