"""The networks of policies and duals, and the programs that make them feasible."""
