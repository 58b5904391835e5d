"""Exact solutions for markets with at most two predictors, to test certificates against.

The solvers share no code with training or verification, and neither may import them.
"""

from samegrid.reference.policy_error import PolicyError
from samegrid.reference.refinement import RefinementLevel, refinement_table
from samegrid.reference.solution import Solution, solve

__all__ = ["PolicyError", "RefinementLevel", "Solution", "refinement_table", "solve"]
