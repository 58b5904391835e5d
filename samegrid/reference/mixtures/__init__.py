"""Exact answers for a lump sum in a market with regimes or scenarios."""
