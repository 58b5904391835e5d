"""The jobs that train and verify together. The names in ``__all__`` are the public surface."""

from typing import TYPE_CHECKING

from samegrid.exports import lazy_exports

__all__ = [
    "backtest",
    "compare",
    "rebalance",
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
    from samegrid_workflows.rebalancing import rebalance
    from samegrid_workflows.stress_test.job import stress
    from samegrid_workflows.studies.job import study
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "compare": "comparing",
            "rebalance": "rebalancing",
            "trades": "allocation.trade_frame",
            "weights": "allocation.state",
            "weights_grid": "allocation.grid",
            "backtest": "backtesting.job",
            "stress": "stress_test.job",
            "study": "studies.job",
        },
    )
