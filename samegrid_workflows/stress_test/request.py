"""The checks of a stress test's arguments. They need no torch, so a refusal is quick."""

from dataclasses import replace
from typing import Any

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.estimation import check_estimation
from samegrid.model.market_file import check_market
from samegrid.model.mixture_file import mixture_key
from samegrid_workflows.setup.config import Config

MAX_DRAWS = 10_000
MOST_PATHS = 65536  # for one bracket, which takes only as many as it needs
MODEL_RISK_PATHS = 4096
_TYPICAL_PATHS = 24576  # of a draw: its training, its pilots and four brackets
_TYPICAL_PATHS_OF_A_LIFE = 4096
_MAX_NUMBERS = 2 * 10**7  # stress.json holds every market's correlation matrix


def check_request(
    problem: dict[str, Any], draws: int, years: float | str | None, title: str, prefix: str = ""
) -> dict[str, Any]:
    """The estimation record to draw from. Messages put ``prefix`` before an argument's name."""
    entries.whole_number(draws, f"{prefix}draws", 1, MAX_DRAWS)
    market = problem.get("market")
    if not isinstance(market, dict) or not all(
        isinstance(market.get(key), list) for key in ("assets", "predictors")
    ):
        raise InputError(f"the problem.yaml of {title} is damaged: it has no market.")
    refuse_python_market(problem, title)
    if key := mixture_key(market):
        raise InputError(
            f"the market of {title} has {key}, and stress can only redraw the estimates of a "
            "Gaussian market. `samegrid model-risk` brackets the loss under fits of a history."
        )
    assets = len(market["assets"])
    if int(draws) * assets**2 > _MAX_NUMBERS:
        raise InputError(
            f"{prefix}draws is at most {_MAX_NUMBERS // assets**2} for {assets} assets; "
            f"got {draws}."
        )
    market = check_market(market)[0]
    own = check_estimation(problem["estimation"], market) if "estimation" in problem else {}
    if years is not None:
        shrunk = {"shrunk": True} if own.get("shrunk") else {}
        supposed = {"years": entries.positive(years, f"{prefix}years"), **shrunk}
        return check_estimation(supposed, market)
    if not own:
        raise InputError(
            f"the problem of {title} does not say how its market was estimated. Add "
            f"{'--years N' if prefix else 'years=N'}, the years of monthly data behind it, or put "
            "`estimation: {years: N}` in the problem file. `samegrid fit` writes the exact record."
        )
    return own


def refuse_python_market(problem: dict[str, Any], title: str) -> None:
    if isinstance(market := problem.get("market"), dict) and "python" in market:
        raise InputError(
            f"the market of {title} is written in Python, so it has no estimates to redraw or "
            "refit. This needs a problem file's market."
        )


def typical_draw(config: Config, with_cash_flows: bool = False) -> Config:
    """The settings of a certificate that simulates about as many dates as one draw."""
    typical = replace(config.verify, paths=_TYPICAL_PATHS, states=0, radius="conditional")
    if with_cash_flows:  # the four policies share their paths
        typical = replace(typical, paths=_TYPICAL_PATHS_OF_A_LIFE, baseline_paths=0)
    return replace(config, verify=typical)
