"""How a market is estimated from a sample. Nothing heavy is imported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

from samegrid.errors import InputError
from samegrid.files import entries

FEWEST_REGIMES, MOST_REGIMES = 2, 4
_PRIOR_LIMITS = {"benchmark_aversion": (0.01, 200.0), "prior_years": (0.01, 1000.0)}

ByPredictor: TypeAlias = Mapping[str, Any] | Sequence[str] | str | None
"""A mapping from predictors, or texts of the form ``PREDICTOR=...``."""


@dataclass(frozen=True, eq=False)
class FitMethod:
    """The flags of ``samegrid fit`` that choose the model. By default, Gaussian least squares."""

    shrink: bool = False
    regimes: int | None = None
    resample: bool = False
    tie: ByPredictor = None
    forecast: ByPredictor = None
    sign: ByPredictor = None
    views: Any = None  # a path or a DataFrame
    benchmark: Any = None  # weights by asset, as a mapping, a text or a table
    benchmark_aversion: float | None = None
    prior_years: float | None = None

    def __post_init__(self) -> None:
        for name in ("shrink", "resample"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if self.regimes is not None and not (
            isinstance(self.regimes, Integral) and FEWEST_REGIMES <= self.regimes <= MOST_REGIMES
        ):
            raise InputError(
                f"--regimes must be a whole number from {FEWEST_REGIMES} to {MOST_REGIMES}; got "
                f"{entries.describe(self.regimes)}. Leave it out for one Gaussian market."
            )
        if self.regimes and self.resample:
            raise InputError("--regimes and --resample are different models. Keep one.")
        self._check_prior_knowledge()
        for flag in self.gaussian_flags if self.regimes or self.resample else ():
            raise InputError(
                f"{flag} is for a Gaussian fit, and {_AS_FOUND[self.resample]}. Keep one."
            )

    @property
    def gaussian_flags(self) -> list[str]:
        """Those given that go with neither regimes nor resampling."""
        given = {
            "--shrink": self.shrink,
            "--forecast": self.forecast,
            "--views": self.views is not None,
            "--benchmark": self.benchmark is not None,
        }
        return [flag for flag, value in given.items() if value]

    @property
    def blends(self) -> bool:
        """Whether the premia are Black and Litterman's."""
        return self.views is not None or self.benchmark is not None

    def _check_prior_knowledge(self) -> None:
        for name in ("tie", "forecast", "sign"):
            given = getattr(self, name)
            texts = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
            if not (texts or isinstance(given, Mapping | str | None)):
                raise InputError(f"--{name} must map predictors; got {entries.describe(given)}.")
        for name, (least, most) in _PRIOR_LIMITS.items():
            flag, given = f"--{name.replace('_', '-')}", getattr(self, name)
            if given is not None and not least <= entries.number(given, flag) <= most:
                raise InputError(f"{flag} must be from {least:g} to {most:g}; got {given}.")
            object.__setattr__(self, name, given and entries.number(given, flag))
        if self.benchmark_aversion and self.benchmark is None:
            raise InputError("--benchmark-aversion needs --benchmark.")
        if self.prior_years and not self.blends:
            raise InputError("--prior-years needs --views or --benchmark.")


_AS_FOUND = {
    True: "--resample writes the history's rows as they are",
    False: "--regimes writes the estimates of maximum likelihood",
}
