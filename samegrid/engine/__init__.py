"""Shocks, sampling laws and the walk through the dates."""
