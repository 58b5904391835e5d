"""The identity that a lifetime's dual rests on, for networks that say nonsense."""

import math

import pytest
import torch
from lives import NO_LEVERAGE, THREE_ASSETS, WORKER, short_life
from markets import scrambled

from samegrid.kinds.cash_flows import gaussian_law
from samegrid.kinds.cash_flows.deflator import LifeDeflator
from samegrid.kinds.cash_flows.fan import Fan
from samegrid.kinds.cash_flows.household import Household
from samegrid.kinds.cash_flows.lattice import Lattice
from samegrid.kinds.cash_flows.network import LifeNetwork
from samegrid.model.state import State, StepShocks

LATTICES = [Lattice(7, 1, 1), Lattice(17, 3, 3), Lattice(13, 5, 2)]


def normals(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("lattice", LATTICES, ids=str)
def test_every_member_of_an_orbit_has_the_same_orbit(lattice):
    point = normals(1, lattice.dimensions)
    members, chances, drawn = lattice.orbit(point)
    assert torch.allclose(members[0, :, drawn[0]], point[0], rtol=0, atol=1e-12)
    again = lattice.orbit(members[0].T)
    assert again.drawn.tolist() == list(range(members.shape[2]))
    assert torch.allclose(again.members, members, rtol=0, atol=1e-9)
    assert torch.allclose(again.chances, chances, rtol=0, atol=1e-12)


@pytest.mark.parametrize("lattice", LATTICES, ids=str)
def test_a_member_is_drawn_as_often_as_its_chance_says(lattice):
    """Each member's indicator less its chance has the mean 0."""
    orbit = lattice.orbit(normals(20_000, lattice.dimensions))
    drawn = torch.nn.functional.one_hot(orbit.drawn, orbit.chances.shape[1])
    surprise = drawn - orbit.chances
    for summand in (surprise, (surprise * orbit.members.square().sum(1)).sum(1)):
        assert (summand.mean(0).abs() <= 4.5 * summand.std(0) / math.sqrt(20_000) + 1e-3).all()


@pytest.mark.parametrize("size", [0.0, 1.0, 30.0, math.inf, math.nan])
def test_any_proposal_becomes_positive_weights_that_price_the_fan(size):
    chances, returns = normals(50, 11).softmax(1), (0.2 * normals(50, 3, 11, seed=1)).exp()
    weights = Fan(chances, returns).weights(size * normals(50, 11, seed=2))
    gaps = chances * (weights - 1)
    assert (weights > 0).all()
    assert gaps.sum(1).abs().max() < 1e-12 and (returns * gaps[:, None]).sum(2).abs().max() < 1e-12
    assert size != 1 or weights.std(1).min() > 0.01


def nonsense_step(problem, paths):
    network = LifeNetwork(problem, 8, 2)
    scrambled(network, seed=3)
    state = State.today(problem, paths)
    return LifeDeflator.of(network, state, Household.starting_at(state))


def earned_less_allowed(step, shocks, chances, weights):
    """``E[(H' + G') X'] / (H_S S) - (1 - κ)``, with wealth moved by the investor's own code."""
    choice = step.advice.choice._replace(weights=weights)
    after = step.household.after(step.state, choice, StepShocks.of(shocks, weights.shape[1]))
    price = (step.after(shocks, 1).log_wealth_price - step.log_saving_price).exp()
    charge = step.law.scale * step.state.problem.step_length * step.law.prices.defect(weights)
    return float(chances @ (price * after.wealth / choice.savings - 1 + charge))


def mispricing(choose_weights=None):
    """In a market of one asset, by the trapezoid rule, which knows nothing of the fan."""
    grid = torch.linspace(-8, 8, 16_001, dtype=torch.float64)
    step = nonsense_step(short_life(constraints=NO_LEVERAGE | {"max_weight": 0.25}), len(grid))
    assert step.law.prices.multipliers.max() > 0.005
    shocks, chances = (
        torch.nn.functional.pad(grid[:, None], (0, 2)),
        (-grid.square() / 2).softmax(0),
    )
    held = [torch.full_like(grid, share) for share in (0.0, 0.25)]
    held = [choose_weights(step, shocks)] if choose_weights else held
    return max(abs(earned_less_allowed(step, shocks, chances, own[:, None])) for own in held)


@pytest.fixture
def coarse_fans(monkeypatch):
    """With three outcomes a fan is a poor quadrature rule, so only an exact identity holds."""
    monkeypatch.setattr(gaussian_law, "lattice_points", lambda *sizes: 3)


def test_a_step_prices_cash_and_the_asset_exactly(coarse_fans):
    assert mispricing() < 1e-6


def test_weights_that_misprice_the_asset_break_the_identity(coarse_fans, monkeypatch):
    def leaning(fan, log_proposal):
        return fan.normalised(log_proposal + 0.1 * fan.returns[:, 0])

    monkeypatch.setattr(Fan, "weights", leaning)
    assert mispricing() > 1e-4


def test_members_without_their_chances_break_the_identity(coarse_fans, monkeypatch):
    def equally_likely(lattice, point, real=Lattice.orbit):
        orbit = real(lattice, point)
        return orbit._replace(chances=torch.full_like(orbit.chances, 1 / lattice.points))

    monkeypatch.setattr(Lattice, "orbit", equally_likely)
    assert mispricing() > 1e-4


def test_a_policy_that_sees_the_fan_breaks_the_identity(coarse_fans):
    def peeking(step, shocks):
        def mean_return(part):
            return ((part.fan.chances * part.fan.returns[:, 0]).sum(1),)

        (seen,) = step.over_fans(shocks, 1, mean_return)
        return 0.25 * (seen > step.law.mean_returns()[:, 0]).double()

    assert mispricing(peeking) > 1e-4


def test_with_many_shocks_each_member_gets_its_own_weight_when_it_is_drawn():
    """So the weights, each found from its own member alone, price the fan as equal weights do."""
    limits = NO_LEVERAGE | {"max_volatility": 0.05}
    problem = short_life(market=THREE_ASSETS, constraints=limits, **WORKER)
    one = nonsense_step(problem, 1)
    (part,) = one.law.fans(normals(1, 6), one.advice.choice.weights, 1)
    shocks, chances = part.origin + (part.axes @ part.points)[0].T, part.fan.chances[0]
    step = nonsense_step(problem, len(shocks))
    plain = step.after(shocks, 1, weighted=False).log_wealth_price
    weights = (step.after(shocks, 1).log_wealth_price - plain).exp()
    assert weights.std() > 0.05
    assert float(chances @ weights) == pytest.approx(1, abs=1e-6)  # the proposal is in float32
    assert (part.fan.returns[0] @ (chances * (weights - 1))).abs().max() < 1e-6
