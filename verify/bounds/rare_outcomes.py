"""A regime or a row that a sample seldom meets may carry all of the expected utility.

Proof: docs/markets.md, "Rare regimes and rows".
"""

import math

from samegrid.model.mixture_file import LEAST_MEETINGS
from samegrid.model.mixture_market import MixtureMarket
from samegrid.model.problem import Problem

_MOST_PATHS = 2**24


def fewest_paths(problem: Problem) -> int:
    """That support any bound; 0 in a Gaussian market."""
    if not isinstance(problem.market, MixtureMarket):
        return 0
    return math.ceil(LEAST_MEETINGS / max(problem.market.rarest(problem.steps)[1], 1e-300))


def reason_paths_are_too_few(problem: Problem, paths: int) -> str | None:
    if paths >= (fewest := fewest_paths(problem)) or not isinstance(problem.market, MixtureMarket):
        return None
    name, chance = problem.market.rarest(problem.steps)
    remedy = f"Set verify.paths={fewest} or more" if fewest <= _MOST_PATHS else "Make it likelier"
    return (
        f"only about {paths * chance:.2g} of {paths} paths meet {name}. A rare outcome can carry "
        f"the whole loss, so {LEAST_MEETINGS} must. {remedy}"
    )
