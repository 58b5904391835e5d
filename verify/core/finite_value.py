"""Whether a market written in Python has a value that paths can measure.

With lognormal volatility and a forced holding, expected utility is minus infinity, though every
sample of it looks fine. A problem file's premia are at most linear, which rules this out.
Proof: docs/method.md, "A finite value is assumed".
"""

import torch
from torch import Tensor

from samegrid.errors import Failure
from samegrid.model.problem import Problem
from samegrid.model.state import Position, State
from samegrid.networks.hedge_program import HedgeProgram
from verify.bounds.pushes import arrival_shapes, predictor_directions

ASSUMPTION = (
    "The market's optimal value is finite. For a market written in Python this is probed along "
    "lines of predictors, not proved."
)
_DISTANCES = torch.tensor([0, 2, 4, 6, *(8 * 1.25**i for i in range(23))], dtype=torch.float64)
_NEAR = 4  # the first so many distances are within reach of a sample
_NEGLIGIBLE = 10.0  # in logs
_DATES_SOLVED = 16


def reason_value_is_remote(problem: Problem) -> str | None:
    """Send the predictors ever further, and weigh the best myopic outcome by its chance."""
    if problem.market.has_finite_value or problem.steps < 2:
        return None
    rays = _rays(problem)
    if rays is None:
        return None
    program, near = HedgeProgram(problem), -torch.inf
    for ring, distance in enumerate(_DISTANCES):
        states = [State(problem, state.step, state.predictors[ring]) for state in rays]
        growth = torch.stack([_best_growth(program.at(state.step), state) for state in states])
        log_wealth = problem.horizon * growth.nan_to_num(0.0, 0.0, -torch.inf).mean(0)
        # The log of the utility's size, or of one more than it for log utility.
        size = problem.utility.weight_power * log_wealth
        size = (-log_wealth).clamp(min=0).log1p() if problem.utility.myopic else size
        score = float(size.max() - distance**2 / 2)
        if ring < _NEAR:
            near = max(near, score)
        elif score > near - _NEGLIGIBLE:
            ray = int(size.argmax())
            worst = states[int(growth[:, ray].nan_to_num(0.0).argmin())]
            named = zip(problem.market.predictors, worst.predictors[ray].tolist(), strict=True)
            return (
                "the market's optimal value may be infinite: even the best weights lose so much at "
                f"{', '.join(f'{name}={value:.4g}' for name, value in named)} (step {worst.step}) "
                f"that such states carry expected utility, though they are {distance:.0f} "
                "standard deviations away. Bound the coefficients there, or allow cash"
            )
    return None


def _rays(problem: Problem) -> list[State] | None:
    """Some dates' states, with predictors shaped (distances, rays, d)."""
    levers, assets = predictor_directions(problem), len(problem.market.assets)
    own = torch.arange(min(len(levers.directions), len(problem.market.predictors)))
    if not len(own):
        return None
    # Each lever alone, and each pair of predictors.
    first, second = torch.cat([own[:, None].expand(-1, 2), torch.combinations(own)]).T
    pairs = [levers.directions[first] + sign * levers.directions[second] for sign in (1, -1)]
    directions = torch.nn.functional.normalize(torch.cat(pairs), dim=1)
    persistence = levers.persistence[first].repeat(2)
    arrivals = torch.tensor(sorted({1, problem.steps // 2, problem.steps - 1}))
    shapes = arrival_shapes(persistence, arrivals[:, None], problem.steps)
    sizes = _DISTANCES[:, None] * torch.tensor([-1.0, 1.0])
    dates = torch.linspace(0, problem.steps - 1, _DATES_SOLVED).long().tolist()
    state, kept = State.today(problem, sizes.numel() * shapes[..., 0].numel()), []
    for step in range(problem.steps):
        if step in dates or step in arrivals:
            kept.append(State(problem, step, state.predictors.unflatten(0, (len(_DISTANCES), -1))))
        noise = (sizes[..., None, None, None] * shapes[..., step, None] * directions).flatten(0, 3)
        state = state.after(noise[:, :assets], noise[:, assets:])
    return kept


def _best_growth(program: HedgeProgram, state: State) -> Tensor:
    """The growth of the certainty equivalent under the myopic weights; NaN where it has none."""
    now, problem = state.coefficients, state.problem
    hessian = program.hessian(now).expand(len(state.time), -1, -1)
    usable = now.premium.isfinite().all(1) & hessian.isfinite().flatten(1).all(1)
    usable &= torch.linalg.cholesky_ex(hessian.nan_to_num(0.0, 0.0, 0.0)).info == 0
    growth = torch.full_like(state.time, torch.nan)
    if not usable.any():
        return growth
    state = State(problem, state.step, state.predictors[usable])
    try:
        best = program.solve(state.predictors, state.coefficients, 0 * state.predictors).weights
    except (Failure, torch.linalg.LinAlgError):
        return growth
    # Rounding in a weight of zero must not be multiplied by a vast volatility.
    held = Position.of(best * (best.abs() > 1e-9), state.coefficients)
    growth[usable] = held.static_growth(state.coefficients, problem.risk_aversion)
    return growth
