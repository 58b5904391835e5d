"""Dynamic programs with trading costs, on a grid of two coordinates."""
