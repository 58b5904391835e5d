"""Hydra's Optuna sweeper, which chooses a sweep's runs to minimise the held-out residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException

from samegrid.errors import Failure, InputError, suggestion
from samegrid_cli.launch.launchers import composed, hydra_context, is_installed
from samegrid_workflows.setup.config import parse_override

Objective = Callable[[list[list[str]]], list[float | None]]
"""From some trials' overrides to their held-out residuals; None for a run that failed."""

# With a seed, a resumed sweep proposes the same trials, and so finds their folders.
_DEFAULTS = "hydra.sweeper.max_failure_rate=1.0", "hydra.sweeper.sampler.seed=0"
_HONOURED = "n_trials", "n_jobs", "sampler", "params", "storage", "study_name", "max_failure_rate"


@dataclass(frozen=True)
class OptunaSearch:
    overrides: list[str]
    trials: int

    @classmethod
    def of(cls, overrides: list[str]) -> "OptunaSearch | None":
        """From ``hydra/sweeper`` and ``hydra.sweeper.*``; None for the plain grid."""
        given = {parse_override(text).key_or_group: text for text in overrides}
        name = given.pop("hydra/sweeper", "=basic").partition("=")[2]
        if name not in (names := ("basic", "optuna")):
            raise InputError(f"there is no sweeper called {name!r}. {suggestion(name, names)}")
        for key, text in given.items():
            if name == "basic":
                raise InputError(f"{text} has no effect without hydra/sweeper=optuna.")
            known = key.replace("/", ".").split(".")[2] in _HONOURED
            if not known and text != "hydra.sweeper.direction=minimize":
                raise InputError(
                    f"{text} has no effect: the sweeper minimises the held-out residual, and "
                    f"takes hydra.sweeper.KEY for {', '.join(_HONOURED)}."
                )
        if name == "basic":
            return None
        if not is_installed("optuna_sweeper"):
            raise InputError(
                "hydra/sweeper=optuna needs a plugin: pip install hydra-optuna-sweeper"
            )
        grid = "hydra/sweeper/sampler=grid" in overrides  # it has no seed
        overrides = [*_DEFAULTS[: 1 if grid else 2], *overrides]
        with composed(overrides, Path()) as config:
            sweeper = config.hydra.sweeper
            if min(sweeper.n_trials, sweeper.n_jobs) < 1:
                raise InputError("hydra.sweeper.n_trials and n_jobs must be at least 1.")
            return cls(overrides, sweeper.n_trials)

    def run(self, space: list[str], objective: Objective, root: Path) -> str | None:
        """Search the overrides in ``space``. Returns why the search stopped early, if it did."""
        try:
            with composed(self.overrides, root) as config:
                plugin = Plugins.instance().instantiate_sweeper(
                    hydra_context=hydra_context(config), task_function=print, config=config
                )
            # Hydra's own launcher would compose each trial, and its grammar refuses many tickers.
            vars(plugin)["sweeper"].launcher = _TrialLauncher(objective)
            plugin.sweep(space)
        except InputError:
            raise
        except (Failure, HydraException, ValueError, NotImplementedError) as error:
            return f"the Optuna sweeper stopped: {str(error).splitlines()[0]}"
        return None


@dataclass(frozen=True)
class _TrialLauncher:
    objective: Objective

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        failed = JobReturn(status=JobStatus.FAILED, _return_value=Failure("a run has failed."))
        return [
            failed if value is None else JobReturn(status=JobStatus.COMPLETED, _return_value=value)
            for value in self.objective([list(overrides) for overrides in trials])
        ]
