"""A sweep's runs, in turn or through Hydra's joblib and submitit launchers.

Hydra sees only a run's number: its grammar refuses many tickers and paths.
"""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from hydra import compose, initialize
from hydra._internal.callbacks import Callbacks
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from samegrid.errors import InputError, suggestion
from samegrid_cli.launch.sweep_run import GpuSharing, SweepRun, Task, lifeline
from samegrid_workflows.setup.config import parse_override
from samegrid_workflows.setup.machine import cores, visible_gpus

_PLUGINS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
# The other keys of these launchers are accepted by Hydra and change nothing.
_HONOURED = {
    "basic": [],
    "joblib": ["n_jobs", "verbose", "timeout", "pre_dispatch", "batch_size"],
    "submitit_local": ["submitit_folder", "timeout_min", "gpus_per_node", "stderr_to_stdout"],
}
_QUIET = "hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"


@dataclass(frozen=True)
class Launcher:
    name: str
    overrides: list[str]

    @classmethod
    def of(cls, overrides: list[str]) -> "Launcher":
        """From ``hydra/launcher`` and ``hydra.launcher.*``. Whatever is wrong is refused now."""
        name, keys = "basic", []
        for text in overrides:
            if (override := parse_override(text)).is_sweep_override():
                raise InputError(f"{text} is a sweep, and the launcher's settings take one value.")
            if override.key_or_group == "hydra/launcher":
                name = str(override.value())
            else:
                keys.append(override.key_or_group.split(".")[2])
        if name not in (names := ["basic", *_PLUGINS]):
            raise InputError(f"there is no launcher called {name!r}. {suggestion(name, names)}")
        launcher, known = cls(name, overrides), _HONOURED.get(name)
        if name != "basic" and not is_installed(f"{_PLUGINS[name]}_launcher"):
            raise InputError(
                f"hydra/launcher={name} needs a plugin: pip install hydra-{_PLUGINS[name]}-launcher"
            )
        if known is None:
            with composed([f"hydra/launcher={name}"], Path()) as config:
                known = [key for key in config.hydra.launcher if key != "_target_"]
        for key in keys:
            if key not in known:
                hint = suggestion(key, known) if known else "Choose one with hydra/launcher=NAME."
                raise InputError(
                    f"hydra.launcher.{key} has no effect on the {name} launcher. {hint}"
                )
        if name != "basic":
            with composed(overrides, Path()) as config:
                if name == "joblib" and config.hydra.launcher.n_jobs == 0:
                    raise InputError("hydra.launcher.n_jobs cannot be 0. For all cores, give -1.")
        if name == "submitit_slurm" and not shutil.which("sbatch"):
            raise InputError(
                "hydra/launcher=submitit_slurm needs sbatch, which is not on the path. On one "
                "machine, use submitit_local or joblib."
            )
        return launcher

    def run(
        self, runs: Sequence[SweepRun], root: Path, done: int, count: int
    ) -> tuple[list[int | None], str | None]:
        """Each run's exit status, None where it has none, and what the user should be told.

        ``done`` of the sweep's ``count`` runs came before these.
        """
        statuses: list[int | None] = []
        if self.name == "basic":
            for index, run in enumerate(runs, done + 1):
                print(f"run {index} of {count}: {run.label}", file=sys.stderr, flush=True)
                statuses.append(run.start({}).wait())
            return statuses, None
        print(f"{len(runs)} runs through the {self.name} launcher", file=sys.stderr, flush=True)
        local, fault = self.name != "submitit_slurm", None
        # The local executor starts all that it is given at once.
        at_once = cores() if self.name == "submitit_local" else len(runs)
        threads = {"OMP_NUM_THREADS": str(max(1, cores() // len(runs)))} if local else {}
        with composed(self.overrides, root) as config, lifeline() as pipe:
            task = Task(
                runs,
                root / ".statuses",
                threads,
                pipe if local else None,
                self._gpu_sharing(config, pipe.parent),
                outlasts_sigterm=self.name != "joblib",
            )
            for index in range(len(runs)):
                task.status_file(index).unlink(missing_ok=True)
            context = hydra_context(config)
            for first in range(0, len(runs), at_once):
                numbers = [[f"run={index}"] for index in range(len(runs))[first : first + at_once]]
                try:
                    plugin = Plugins.instance().instantiate_launcher(context, task, config)
                    plugin.launch(numbers, initial_job_idx=first)
                except Exception as error:
                    reason = f"{type(error).__name__}: {error}".splitlines()[0]
                    fault = f"the {self.name} launcher failed ({reason}). --resume continues."
                    break
            statuses = [task.status(index) for index in range(len(runs))]
            if self.name != "joblib" and set(statuses) - {0, 3}:
                logs = str(config.hydra.launcher.submitit_folder).partition("%")[0]
                fault = f"{fault or 'a run did not finish.'} The runs' logs are in {logs}"
        return statuses, fault

    def _gpu_sharing(self, config: DictConfig, scratch: Path) -> GpuSharing | None:
        """Left alone, every local run would take the first GPU. SLURM shares them out itself."""
        each = config.hydra.launcher.get("gpus_per_node")
        wanted = self.name == "joblib" or (self.name == "submitit_local" and each)
        return GpuSharing(gpus, each, scratch) if wanted and (gpus := visible_gpus()) else None


@contextmanager
def composed(overrides: Sequence[str], root: Path) -> Iterator[DictConfig]:
    """Hydra's own settings for a sweep in ``root``."""
    ConfigStore.instance().store("sweep_run", {"run": 0})
    # Through the environment, which Hydra's grammar does not read.
    os.environ["SAMEGRID_SWEEP"] = str(root.resolve())
    folders = "hydra.sweep.dir=${oc.env:SAMEGRID_SWEEP}", "hydra.sweep.subdir=.statuses"
    with initialize(version_base="1.3", job_name="samegrid"):
        try:
            overrides = [*_QUIET, *folders, *overrides]
            config = compose("sweep_run", overrides, return_hydra_config=True)
        except (HydraException, OmegaConfBaseException) as error:
            reasons = [str(part).splitlines()[0] for part in (error, error.__cause__) if part]
            raise InputError(": ".join(reasons)) from None
        yield config


def hydra_context(config: DictConfig) -> HydraContext:
    return HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))


def is_installed(plugin: str) -> bool:
    return bool(find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{plugin}"))
