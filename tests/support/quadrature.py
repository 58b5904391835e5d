"""One step of the real simulator and ledger, on quadrature nodes."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from markets import scrambled

from samegrid.engine.ledger import PricedPayout
from samegrid.engine.sampling import Law
from samegrid.engine.walk import walk
from samegrid.kinds.frictionless.paper import ProjectedPolicy
from samegrid.kinds.frictionless.step import FRICTIONLESS
from verify.kinds.frictionless.calibration import FrictionlessLedger

CPU = torch.device("cpu")


def hermite(width, order=14):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=width)))
    return torch.tensor(nodes[grid]), torch.tensor((weights / weights.sum())[grid].prod(1))


@dataclass
class Nodes:
    """Quadrature nodes in the place of a bank's shocks, under one of the four laws."""

    nodes: torch.Tensor
    uniform: float = 0.0
    device: torch.device = CPU

    def stream(self, dates, width):
        return torch.full((len(self.nodes),), self.uniform).double(), iter([self.nodes] * dates)


def one_step(dual, policy, law=Law.REAL, uniform=0.0):
    market = dual.problem.market
    nodes, weights = hermite(len(market.assets) + len(market.predictors))
    step = next(walk(FRICTIONLESS, dual, [Nodes(nodes, uniform)], law, [policy]))
    ledger = FrictionlessLedger.of([step])
    for account, after in zip([ledger.companion, *ledger.policies], step.after, strict=True):
        # As if the horizon came after this step.
        paid = after.log_wealth, ledger.log_deflator, ledger.log_weight
        account.payouts = [PricedPayout("wealth", 0, *paid)]
    return ledger, weights, step.dual.narrowing


def random_policy(problem, seed):
    return scrambled(ProjectedPolicy(problem, 8, 1), seed)


def assert_budget_identity(dual, policy):
    ledger, weights, _ = one_step(dual, policy)
    for account in (ledger.companion, *ledger.policies):
        assert weights @ ledger.budget(account) == pytest.approx(1, abs=1e-10)
    assert weights @ ledger.noise_control() == pytest.approx(0, abs=1e-10)
