"""The parts of a backtest: its plan, the user's policy, the walk and the result."""
