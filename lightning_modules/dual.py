"""The default dual: make the terminal mismatch the same on every path."""

import torch
from torch import Tensor

from lightning_modules.mismatch import mismatch
from lightning_modules.stage import StageModule, global_mean, residual_figures
from samegrid.accounts import Accounts
from samegrid.banks import Shocks
from samegrid.hedge_networks import HedgeDual
from samegrid.paths import Law, walk

_WANDER = 0.7


class DualModule(StageModule):
    """Minimises the log of the variance of the mismatch, less its quadratic noise."""

    role = "dual"
    network: HedgeDual

    def loss(self, shocks: Shocks) -> Tensor:
        with torch.no_grad():
            dates = list(walk(self.network, [shocks], Law.COMPANION, wander=_WANDER))
        mismatches, noise = mismatch(self.network, dates)
        left = mismatches + noise
        variance = global_mean((left - global_mean(left.detach())).square())
        return torch.log(variance + 1e-30)  # an exact dual has no variance

    def figures(self, shocks: Shocks) -> Tensor:
        accounts = Accounts(self.network.problem, shocks.count, shocks.device, narrow=True)
        accounts.book(walk(self.network, [shocks], Law.COMPANION))
        return residual_figures(accounts, accounts.companion)
