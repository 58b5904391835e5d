"""How a market is estimated from a sample. Nothing heavy is imported."""

from dataclasses import dataclass
from numbers import Integral

from samegrid.errors import InputError
from samegrid.files import entries

FEWEST_REGIMES, MOST_REGIMES = 2, 4


@dataclass(frozen=True)
class FitMethod:
    """The flags of ``samegrid fit`` that choose the model. By default, Gaussian least squares."""

    shrink: bool = False
    regimes: int | None = None
    resample: bool = False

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
        if self.shrink and (self.regimes or self.resample):
            raise InputError(
                f"--shrink is for a Gaussian fit, and {_AS_FOUND[self.resample]}. Keep one."
            )


_AS_FOUND = {
    True: "--resample writes the history's rows as they are",
    False: "--regimes writes the estimates of maximum likelihood",
}
