"""Statements over the whole horizon: the residual, the optimum, the loss and the radii."""
