"""The jobs that train and verify together. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from lazy_loader import attach

__all__ = [
    "backtest",
    "compare",
    "model_risk",
    "rebalance",
    "spending",
    "stress",
    "study",
    "trades",
    "weights",
    "weights_grid",
]

if TYPE_CHECKING:
    from samegrid_workflows.allocation.grid import weights_grid
    from samegrid_workflows.allocation.state import weights
    from samegrid_workflows.allocation.trade_frame import trades
    from samegrid_workflows.backtesting.job import backtest
    from samegrid_workflows.comparing import compare
    from samegrid_workflows.market_models.job import model_risk
    from samegrid_workflows.rebalancing import rebalance
    from samegrid_workflows.spending_rules import spending
    from samegrid_workflows.stress_test.job import stress
    from samegrid_workflows.studies.job import study
else:  # on first use, so that `--help` and refusals do not wait for torch
    __getattr__, __dir__, _ = attach(
        __name__,
        submod_attrs={
            "allocation.grid": ["weights_grid"],
            "allocation.state": ["weights"],
            "allocation.trade_frame": ["trades"],
            "backtesting.job": ["backtest"],
            "comparing": ["compare"],
            "market_models.job": ["model_risk"],
            "rebalancing": ["rebalance"],
            "spending_rules": ["spending"],
            "stress_test.job": ["stress"],
            "studies.job": ["study"],
        },
    )
