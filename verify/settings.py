"""What to audit, on how many paths, and what counts as good enough."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from samegrid.errors import InputError
from samegrid.files.settings import Checked, build, within
from samegrid.runs.defaults import merged
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import MAX_SEED, checked_seed

_MAX_PATHS, _MAX_STATE_PATHS, _HUGE = 2**30, 2**18, 1e15


@dataclass(frozen=True)
class VarianceBounds(Checked):
    """Proved bounds on the variance of one path's summand. A sample variance is not one.

    A statement that has a bound here uses Cantelli's inequality, which holds at any sample size.

    >>> Settings(variance_bounds=VarianceBounds(residual=1e-8)).variance_bounds.residual
    1e-08
    """

    key = "verify.variance_bounds"
    residual: float | None = within(0, _HUGE, None)
    policy_gap: float | None = within(0, _HUGE, None)
    dual_moment: float | None = within(0, _HUGE, None)
    companion_value: float | None = within(0, _HUGE, None)
    weight: float | None = within(0, _HUGE, None)
    state_residual: float | None = within(0, _HUGE, None)
    state_dual_moment: float | None = within(0, _HUGE, None)
    state_companion_value: float | None = within(0, _HUGE, None)
    face: float | None = within(0, _HUGE, None)


@dataclass(frozen=True)
class Settings(Checked):
    """How to certify: the ``verify.*`` keys of the command line, which docs/commands.md lists.

    Args:
        seed: Of the paths; the run's own if absent.
        confidence: The chance that all of a certificate's statements hold together.
        paths, calibration_paths: Over the whole horizon. More paths give tighter bounds.
        states, state_paths, state_calibration_paths: The states at which optimal weights and
            binding limits are certified, and the paths from each.
        baseline_paths: For the loss of each simple rule; 0 leaves them out.

    >>> Settings(paths=100)
    Traceback (most recent call last):
    samegrid.errors.InputError: verify.paths must be a whole number from 256 to 1073741824; got 100.
    """

    key = "verify"
    seed: int | None = within(0, MAX_SEED, None)
    confidence: float = within(0.5, 0.999999, 0.95)
    paths: int = within(256, _MAX_PATHS, 32768)
    calibration_paths: int = within(64, 2**22, 2048)
    states: int = within(0, 4096, 96)
    state_paths: int = within(256, _MAX_STATE_PATHS, 1024)
    state_calibration_paths: int = within(64, _MAX_STATE_PATHS, 128)
    sampling: Literal["shifted", "plain"] = "shifted"
    calibration: Literal["controlled", "plain"] = "controlled"
    narrow: bool = True
    bounds: Literal["guarded", "normal"] = "guarded"
    radius: Literal["conditional", "basic", "hybrid"] = "conditional"
    faces: Literal["compensated", "paired"] = "compensated"
    relaxations: tuple[float, ...] = within(1e-6, 10, (0.01, 0.02, 0.04, 0.08, 0.16))
    variance_bounds: VarianceBounds = VarianceBounds()
    baseline_paths: int = within(0, _MAX_PATHS, 4096)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius != "conditional" and self.states < 16:
            raise InputError(f"verify.radius={self.radius} needs verify.states of at least 16.")
        if not 1 <= len(self.relaxations) <= 32:
            raise InputError("verify.relaxations must list 1 to 32 sizes.")


@dataclass(frozen=True)
class Tolerance(Checked):
    """What counts as good enough. A certificate has a verdict only if one of these is given.

    Args:
        radius: The root-mean-square distance of each weight from the optimal one.
        loss_bp: The loss of certainty equivalent, in basis points a year.
        loss_percent: The same loss over the whole horizon, ``100 (1 - CE/CE*)``.

    >>> Tolerance(loss_bp=-5)
    Traceback (most recent call last):
    samegrid.errors.InputError: tolerance.loss_bp must be from 0 to 1e+15; got -5.
    """

    key = "tolerance"
    radius: float | None = within(0, _HUGE, None)
    loss_bp: float | None = within(0, _HUGE, None)
    loss_percent: float | None = within(0, 100, None)


def stored_config(folder: RunFolder) -> dict[str, Any]:
    return verifying_part(folder.read_config() if folder.config.exists() else {})


def run_settings(config: dict[str, Any], given: Settings | dict[str, Any] | None) -> Settings:
    """A run's own settings and seed, under ``given``: a dict changes only what it names."""
    stored = verifying_part(config)
    settings = build(Settings, merged(stored["verify"], given), "verify")
    return replace(settings, seed=stored["seed"]) if settings.seed is None else settings


def verifying_part(config: dict[str, Any]) -> dict[str, Any]:
    """What a run's config says about verifying it; the defaults where it says nothing."""
    seed = checked_seed(config.get("seed", 0))
    return {"seed": seed, **{key: config.get(key) or {} for key in ("verify", "tolerance")}}
