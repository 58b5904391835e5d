"""Proportional trading costs: the model, the last layer, the networks and the dual.

docs/costs.md states the model and proves the bounds.
"""
