"""The identity that the dual rests on with regimes or scenarios, for networks that say nonsense.

Every mean here is a sum over shocks that knows nothing of the fans or of the reference law.
"""

import pytest
import torch
from markets import scrambled
from mixtures import LONG_ONLY, THREE_REGIMES, TWO_REGIMES, WORKING, problem_in, table
from torch.special import ndtri

from samegrid.kinds.cash_flows import gaussian_law
from samegrid.kinds.cash_flows.deflator import LifeDeflator, real_chances
from samegrid.kinds.cash_flows.household import Household
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.kinds.mixtures import scenario_law
from samegrid.model.state import State, StepShocks

CAPPED = LONG_ONLY | {"max_weight": 0.15}
ONE_ASSET_THREE_REGIMES = TWO_REGIMES | {
    "regimes": TWO_REGIMES["regimes"] | {"boom": {"premium": [0.2], "volatility": [0.18]}},
    "start": {"calm": 0.5, "crisis": 0.2, "boom": 0.3},
}


@pytest.fixture(autouse=True)
def coarse_fans(monkeypatch):
    """Such fans are poor quadrature rules, so only an exact identity holds."""
    monkeypatch.setattr(gaussian_law, "lattice_points", lambda *sizes: 3)
    monkeypatch.setattr(scenario_law, "_ROWS", 1)
    monkeypatch.setattr(scenario_law, "_OUTCOMES_WITH_A_WAGE", 10)


def nonsense_step(problem, paths):
    network = LifeNetwork(problem, 8, 2)
    scrambled(network, seed=3)
    state = State.today(problem, paths)
    return LifeDeflator.of(network, state, Household.starting_at(state))


def normal_grid(count):
    grid = torch.linspace(-8, 8, count, dtype=torch.float64)
    return grid, (-grid.square() / 2).softmax(0)


def regimes():
    """Each regime's picking shocks are far enough out to be sure of it."""
    problem = problem_in(ONE_ASSET_THREE_REGIMES, constraints=CAPPED)
    grid, chances = normal_grid(4001)
    picking = torch.tensor([[-5.0, -5.0], [5.0, -5.0], [0.0, 5.0]]).repeat_interleave(len(grid), 0)
    shocks = torch.column_stack([grid.repeat(3), picking, 0 * picking])
    return problem, shocks, torch.cat([share * chances for share in (0.5, 0.2, 0.3)])


def rows(points=1, **changes):
    """23 rows fall into classes of two sizes."""
    problem = problem_in(table(23), constraints=CAPPED, **changes)
    grid, chances = normal_grid(points) if points > 1 else (torch.zeros(1), torch.ones(1))
    shocks = torch.zeros(23 * points, 4, dtype=torch.float64)
    shocks[:, 0] = ndtri((torch.arange(23) + 0.5) / 23).repeat_interleave(points)
    shocks[:, 2] = grid.repeat(23)
    return problem, shocks, chances.double().repeat(23) / 23


def rows_with_a_wage():
    return rows(601, **WORKING | {"wage": {"volatility": 0.2}})


def mispricing(step, shocks, chances):
    """``E[(H' + G') X'] / (H_S S) - (1 - κ)`` in cash and in each asset, at its worst."""
    assets = len(step.state.problem.market.assets)
    price = (step.after(shocks, 1).log_wealth_price - step.log_saving_price).exp()
    errors = []
    for weights in torch.eye(assets + 1, dtype=torch.float64)[:, None, 1:]:
        choice = step.advice.choice._replace(weights=weights.expand(len(shocks), -1))
        after = step.household.after(step.state, choice, StepShocks.of(shocks, assets))
        charge = step.law.scale * step.law.prices.defect(choice.weights)
        errors.append(abs(float(chances @ (price * after.wealth / choice.savings - 1 + charge))))
    return max(errors)


@pytest.mark.parametrize(
    ("case", "error"), [(regimes, 3e-6), (rows, 1e-7), (rows_with_a_wage, 3e-5)]
)
def test_a_step_prices_cash_and_every_asset_exactly(case, error):
    problem, shocks, chances = case()
    step = nonsense_step(problem, len(shocks))
    assert step.law.prices.multipliers.max() > 0.005
    assert step.law.pricing_error().max() < 1e-13
    assert mispricing(step, shocks, chances) < error


@pytest.mark.parametrize("case", [regimes, rows])
def test_a_fan_that_mistakes_the_outcome_drawn_breaks_the_identity(case, monkeypatch):
    problem, shocks, chances = case()
    step, priced = nonsense_step(problem, len(shocks)), LifeDeflator._priced

    def first_outcome(deflator, weighted, part):
        object.__setattr__(part, "drawn", 0 * part.drawn)
        return priced(deflator, weighted, part)

    monkeypatch.setattr(LifeDeflator, "_priced", first_outcome)
    assert mispricing(step, shocks, chances) > 3e-5


@pytest.mark.parametrize("case", [regimes, rows, rows_with_a_wage])
def test_the_control_has_the_mean_1_and_a_tilted_law_has_its_stated_prices(case):
    problem, shocks, chances = case()
    step, assets = nonsense_step(problem, len(shocks)), len(problem.market.assets)
    assert step.value_shift.abs().max() > 0.05
    assert float(chances @ step.after(shocks, 1).control) == pytest.approx(1, abs=1e-4)
    law = step.law.tilted(torch.full((assets,), 0.7, dtype=torch.float64))
    returns = problem.market.outcome(step.state.predictors, *StepShocks.of(shocks, assets))[0].exp()
    assert torch.allclose(
        (chances * law.log_density(shocks).exp()) @ returns, law.mean_returns()[0]
    )
    assert (law.mean_returns() > step.law.mean_returns() + 1e-3).all()


def test_prices_that_no_chances_can_give_shrink_the_multipliers():
    """No row gains 50%, so no law gives the assets such a premium."""
    problem, shocks, chances = rows()
    state, solution = State.today(problem, 23), nonsense_step(problem, 23).advice.solution
    asked = torch.zeros_like(solution.multipliers)
    asked[:, problem.constraints.names.index("asset_0.max")] = 0.5
    proposal = scenario_law.LawProposal(asked, solution, 4 + state.time, shocks[:, 2:])
    law = scenario_law.ScenarioLaw.of(state, proposal)
    assert 0 < law.prices.multipliers.max() < 0.3 and law.chances.min() > 0
    assert law.pricing_error().max() < 1e-13
    assert float(chances @ law.log_density(shocks).exp()) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("market", [THREE_REGIMES, table(23)], ids=["regimes", "rows"])
def test_with_many_shocks_the_fan_holds_what_happened_with_its_real_chance(market):
    problem, paths = problem_in(market, **WORKING), 4000
    step, assets = nonsense_step(problem, paths), len(market["assets"])
    generator = torch.Generator().manual_seed(0)
    shocks = torch.randn(step.law.shift.shape, dtype=torch.float64, generator=generator)

    def read(part):
        figures = torch.cat([part.outcomes.returns, part.outcomes.predictors], dim=1)
        figures = torch.cat(
            [figures, part.outcomes.wage_growth[:, None], part.log_density[:, None]], 1
        )
        drawn = figures[torch.arange(len(figures)), :, part.drawn]
        return drawn, (figures @ real_chances(part)[..., None])[..., 0]

    drawn, expected = step.over_fans(shocks, 1, read)
    moves = StepShocks.of(shocks, assets)
    log_returns, predictors = problem.market.outcome(step.state.predictors, *moves)
    wage = step.household.after(step.state, step.advice.choice, moves).wage
    real = torch.column_stack([log_returns.exp(), predictors, wage, step.law.log_density(shocks)])
    assert torch.allclose(drawn, real, rtol=0, atol=1e-8)
    surprise = drawn - expected
    assert (surprise.mean(0).abs() < 4.5 * surprise.std(0) / paths**0.5).all()
