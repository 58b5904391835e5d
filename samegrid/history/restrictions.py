"""``--tie``, ``--forecast`` and ``--sign``, as the ``slopes`` of an estimation record."""

from collections.abc import Iterator, Mapping
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files.remarks import Remarks, listing
from samegrid.history.method import ByPredictor, FitMethod
from samegrid.history.sample import Sample
from samegrid.history.selection import pick
from samegrid.history.short_rate import SHORT_RATE
from samegrid.model.slope_limits import check_slope_limits

_SIGNS = {"+": 1, "1": 1, "+1": 1, "positive": 1, "-": -1, "-1": -1, "negative": -1}
_LARGEST_FORECAST = 0.5  # on average, a year


def stated_limits(sample: Sample, method: FitMethod, remarks: Remarks) -> dict[str, Any]:
    """The short rate moves no premium, unless one of these flags names it."""
    limits: dict[str, dict[str, Any]] = {}
    for name, assets in _by_predictor(method.tie, "--tie", "ASSET,ASSET", sample):
        own = limits.setdefault(name, {}).setdefault("assets", [])
        own += [asset for asset in pick(assets, sample.assets, "--tie") if asset not in own]
        if not own:
            raise InputError(f"--tie names no asset for {name}.")
    for name, sign in _by_predictor(method.sign, "--sign", "+", sample):
        if (found := _SIGNS.get(str(sign).strip().lower())) is None:
            raise InputError(f"--sign for {name} must be + or -; got {sign!r}.")
        if limits.setdefault(name, {}).setdefault("sign", found) != found:
            raise InputError(f"--sign gives {name} both signs.")
    for name, asset in _by_predictor(method.forecast, "--forecast", "ASSET", sample):
        limits[name] = {"forecast_of": _forecast_asset(name, asset, limits, sample)}
    if SHORT_RATE in sample.predictors:
        limits.setdefault(SHORT_RATE.name, {"assets": []})
    for name, own in limits.items():
        if "forecast_of" in own:
            remarks.note(f"The premium of {own['forecast_of']} is {name} itself, as declared.")
        if own.get("assets"):
            remarks.note(f"{name} is tied to {listing(own['assets'])}: its other slopes are 0.")
        if "sign" in own:
            remarks.note(f"The slopes on {name} are 0 or {'more' if own['sign'] > 0 else 'less'}.")
    return check_slope_limits(limits)


def _forecast_asset(name: str, given: Any, limits: Mapping[str, Any], sample: Sample) -> str:
    if len(assets := pick(given, sample.assets, "--forecast")) != 1:
        raise InputError(f"--forecast must name one asset for {name}; got {len(assets)}.")
    if name in limits:
        raise InputError(f"--forecast settles every slope on {name}. Name it once, in one flag.")
    for other, own in limits.items():
        if assets[0] in (own.get("forecast_of"), *own.get("assets", ())):
            raise InputError(
                f"{name} is the whole premium of {assets[0]}, so {other} cannot move it."
            )
    column = [predictor.name for predictor in sample.predictors].index(name)
    if (size := abs(sample.lagged[:, column]).mean()) > _LARGEST_FORECAST:
        raise InputError(
            f"--forecast takes {name} for the premium of {assets[0]} as an annual decimal, and its "
            f"mean size is {size:.3g}. Divide percent by 100, or use --tie to fit its slope."
        )
    return assets[0]


def _by_predictor(
    given: ByPredictor, flag: str, example: str, sample: Sample
) -> Iterator[tuple[str, Any]]:
    """Each predictor's name, and what is said of it. Its expression names it too."""
    names = {key: p.name for p in sample.predictors for key in (p.expression, p.name)}

    def split(text: str) -> tuple[str, str]:
        cuts = [(text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == "="]
        if not cuts:
            raise InputError(f"{flag} takes PREDICTOR={example}; got {text!r}.")
        return next((cut for cut in cuts if cut[0].strip() in names), cuts[0])

    texts = [given] if isinstance(given, str) else given or ()
    for key, value in given.items() if isinstance(given, Mapping) else map(split, texts):
        if (key := str(key).strip()) not in names:
            hint = suggestion(key, list(names)) if names else "Give --predictor."
            raise InputError(f"{flag}: {key!r} is not among the predictors. {hint}")
        yield names[key], value if isinstance(value, list | tuple) else str(value)
