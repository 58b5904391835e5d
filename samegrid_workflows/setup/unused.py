"""Settings that a job would accept and then ignore. None of them passes in silence."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from samegrid.errors import InputError
from samegrid.jobs.console import warn

_VERDICT, _UPLOAD = r"tolerance(\.\w+|=)", r"wandb\.mode=online"
_RANKS = r"trainer\.(accelerator=(cuda|gpu)|\w+=(?!1$)\d)"
# Each asks for something that the job never gives.
_REFUSED = {
    "weights": [_VERDICT, _UPLOAD, _RANKS],
    "compare": [_VERDICT, _UPLOAD],
    "rebalance": [_VERDICT, _UPLOAD],
    "spending": [_VERDICT, _UPLOAD],
    "stress": [_VERDICT],
    "model-risk": [_VERDICT, _UPLOAD],
    "backtest": [_VERDICT],
    "study": [_VERDICT],
}
# A value that asks for what the job does anyway, such as verify.states=0, is honoured.
_RECORD = r"wandb\.(?!mode=(off|disabled)$)"
_WHOLE_HORIZON = r"verify\.((states|baseline_paths)=(?!0$)|radius=(?!conditional$))"
_AT_STATES = r"verify\.(state_|faces|relaxations|variance_bounds\.(state_|face|weight))"
_VARIANCES, _ANY_AUDIT = r"verify\.variance_bounds", r"verify\.|seed="
_IGNORED = {
    "weights": [
        _RECORD,
        r"verify\.((calibration_)?paths|states=(?!1$)|baseline_paths=(?!0$)|radius)",
        r"verify\.variance_bounds\.(?!state_|face)",
    ],
    "weights --grid": [_ANY_AUDIT, _RECORD],
    "weights with costs": [_ANY_AUDIT, _RECORD],
    "weights for this kind of problem": [_ANY_AUDIT, _RECORD],
    "compare": [_RECORD, _WHOLE_HORIZON, _AT_STATES],
    "rebalance": [_RECORD, _WHOLE_HORIZON, _AT_STATES, _VARIANCES],
    "model-risk": [_RECORD, _WHOLE_HORIZON, _AT_STATES, _VARIANCES],
    "spending": [_RECORD, _WHOLE_HORIZON, _AT_STATES, _VARIANCES],
    "stress": [_WHOLE_HORIZON, _AT_STATES, _VARIANCES],
    "backtest": [r"verify\.", r"problem\.(estimation|market\.(?!assets|predictors\.\d+\.name))"],
    "training with costs": [r"recipe\.policy\.(?!steps=0$)"],
}


def refuse_impossible(job: str, overrides: Iterable[str]) -> None:
    for text in _matching(_REFUSED.get(job, []), overrides):
        reason = ", which gives no verdict" if re.search(_VERDICT, text) else ""
        raise InputError(f"{text} has no effect on `samegrid {job}`{reason}. Leave it out.")


def warn_of_ignored(job: str, overrides: Iterable[str]) -> None:
    if ignored := _matching(_IGNORED.get(job, []), overrides):
        warn([f"{', '.join(ignored)} {'have' if ignored[1:] else 'has'} no effect on {job}."])


def as_overrides(values: Any, key: str = "verify") -> list[str]:
    """A dict of settings as ``KEY=VALUE`` words; none for a whole ``Settings``."""
    if not isinstance(values, Mapping):
        return []
    return [
        text
        for name, value in values.items()
        for text in as_overrides(value, f"{key}.{name}") or [f"{key}.{name}={value}"]
    ]


def _matching(patterns: list[str], overrides: Iterable[str]) -> list[str]:
    return [text for text in overrides if any(re.match(p, text.lstrip("+~")) for p in patterns)]
