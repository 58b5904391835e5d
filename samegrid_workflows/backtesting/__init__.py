"""The parts of ``samegrid backtest``: its plan, the walk and the results."""
