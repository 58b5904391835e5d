"""One step of the real simulator and books, on quadrature nodes."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from markets import scrambled

from samegrid.engine.laws import Law
from samegrid.engine.walk import walk
from samegrid.kinds.frictionless.accounts import Accounts
from samegrid.kinds.frictionless.paper import ProjectedPolicy

CPU = torch.device("cpu")


def hermite(width, order=14):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=width)))
    return torch.tensor(nodes[grid]), torch.tensor((weights / weights.sum())[grid].prod(1))


@dataclass
class Nodes:
    """Quadrature nodes in the place of a bank's shocks, under one of the four laws."""

    nodes: torch.Tensor
    lot: float = 0.0
    device: torch.device = CPU

    def stream(self, dates, width):
        return torch.full((len(self.nodes),), self.lot), iter([self.nodes] * dates)


def one_step(dual, policy, law=Law.REAL, lot=0.0):
    market = dual.problem.market
    nodes, weights = hermite(len(market.assets) + len(market.predictors))
    accounts = Accounts(dual.problem, len(nodes), CPU, narrow=True)
    narrowing = accounts.advance(next(walk(dual, [Nodes(nodes, lot)], law, policy)))
    return accounts, weights, narrowing


def random_policy(problem, seed):
    return scrambled(ProjectedPolicy(problem, 8, 1), seed)


def assert_budget_identity(dual, policy):
    accounts, weights, _ = one_step(dual, policy)
    for account in (accounts.companion, accounts.policy):
        assert weights @ accounts.budget(account) == pytest.approx(1, abs=1e-10)
    assert weights @ accounts.noise_control() == pytest.approx(0, abs=1e-10)
