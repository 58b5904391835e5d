"""What ``samegrid stress`` can refuse before it loads torch."""

from typing import Any

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.estimation import check_estimation
from samegrid.runs.folder import RunFolder

MAX_DRAWS = 10_000
_MAX_NUMBERS = 2 * 10**7  # stress.json holds every market's correlation matrix


def check_request(source: RunFolder, draws: int, years: str | None) -> dict[str, Any]:
    """The estimation record to draw from."""
    entries.whole_number(draws, "--draws", 1, MAX_DRAWS)
    document = source.read_problem()
    market = document.get("market")
    if not isinstance(market, dict) or not all(
        isinstance(market.get(key), list) for key in ("assets", "predictors")
    ):
        raise InputError(f"{source.problem} is damaged: it has no market.")
    if "python" in market:
        raise InputError(
            f"the market of {source.root} is written in Python, so it has no estimates to redraw. "
            "Stress needs a problem file's market."
        )
    assets = len(market["assets"])
    if draws * assets**2 > _MAX_NUMBERS:
        raise InputError(
            f"--draws is at most {_MAX_NUMBERS // assets**2} for {assets} assets; got {draws}."
        )
    if years is not None:
        return check_estimation({"years": entries.positive(years, "--years")}, market)
    if "estimation" not in document:
        raise InputError(
            f"the problem of {source.root} does not say how its market was estimated. Add "
            "--years N, the years of monthly data behind it, or put `estimation: {years: N}` in "
            "the problem file. `samegrid fit` writes the exact record."
        )
    return check_estimation(document["estimation"], market)
