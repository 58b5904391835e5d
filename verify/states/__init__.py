"""Statements about the optimum at single states."""
