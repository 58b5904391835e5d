"""The default dual: make the terminal mismatch the same on every path."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_modules.mismatch import Trace, mismatch
from lightning_modules.stage import StageModule, global_mean
from samegrid.duality.accounts import Accounts
from samegrid.networks.hedge import HedgeDual
from samegrid.runs.recipe import DualRecipe
from samegrid.simulation.banks import Shocks
from samegrid.simulation.laws import Law
from samegrid.simulation.walk import walk

_EXPLORATION = 0.7
_PATHS_A_WALK = 2048


class DualModule(StageModule):
    """Minimises the log of the variance of the mismatch, less its quadratic noise."""

    role = "dual"
    network: HedgeDual

    def __init__(self, network: HedgeDual, recipe: DualRecipe) -> None:
        super().__init__(network, recipe)
        self._traces: dict[int, Trace] = {}

    def loss(self, shocks: Shocks) -> Tensor:
        if shocks.step not in self._traces:
            self._simulate_ahead(shocks)
        mismatches, noise = mismatch(self.network, self._traces.pop(shocks.step))
        left = mismatches + noise
        variance = global_mean((left - global_mean(left.detach())).square())
        return torch.log(variance + 1e-30)  # an exact dual has no variance

    @torch.no_grad()
    def _simulate_ahead(self, shocks: Shocks) -> None:
        """One walk serves several steps, since a small walk costs mostly its Python calls.

        It never reaches past a scoring, where a resumed run would start.
        """
        until_scoring = self.recipe.select_every - (shocks.step - 1) % self.recipe.select_every
        count = min(until_scoring, max(1, min(8, _PATHS_A_WALK // self.recipe.paths)))
        steps = range(shocks.step, shocks.step + count)
        batches = [replace(shocks, step=step) for step in steps]
        trace = Trace.of(walk(self.network, batches, Law.COMPANION, exploration=_EXPLORATION))
        self._traces = dict(zip(steps, trace.split(shocks.count), strict=True))

    def figures(self, shocks: Shocks) -> Tensor:
        accounts = Accounts(self.network.problem, shocks.count, shocks.device, narrow=True)
        accounts.book(walk(self.network, [shocks], Law.COMPANION))
        return accounts.residual_figures(accounts.companion)
