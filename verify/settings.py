"""What to audit, on how many paths, and what counts as good enough."""

from dataclasses import dataclass
from typing import Any, Literal

from samegrid.errors import InputError
from samegrid.files.settings import Checked, within
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import MAX_SEED, checked_seed

_MAX_PATHS, _MAX_STATE_PATHS, _HUGE = 2**30, 2**18, 1e15


@dataclass(frozen=True)
class VarianceBounds(Checked):
    """Proved bounds on the variance of one path's summand. A sample variance is not one.

    A statement that has a bound here uses Cantelli's inequality, which holds at any sample size.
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
    key = "verify"
    seed: int | None = within(0, MAX_SEED, None)  # the run's own seed if absent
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
    baseline_paths: int = within(0, _MAX_PATHS, 4096)  # for each, at most ``paths``; 0 for none

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius != "conditional" and self.states < 16:
            raise InputError(f"verify.radius={self.radius} needs verify.states of at least 16.")
        if not 1 <= len(self.relaxations) <= 32:
            raise InputError("verify.relaxations must list 1 to 32 sizes.")


@dataclass(frozen=True)
class Tolerance(Checked):
    key = "tolerance"
    radius: float | None = within(0, _HUGE, None)  # on every asset's weight
    loss_bp: float | None = within(0, _HUGE, None)  # a year


def stored_config(folder: RunFolder) -> dict[str, Any]:
    """What a run folder's config says about verifying it; the defaults where it says nothing."""
    config = folder.read_config() if folder.config.exists() else {}
    seed = checked_seed(config.get("seed", 0))
    return {"seed": seed, **{key: config.get(key) or {} for key in ("verify", "tolerance")}}
