"""A target's rebalancing rules: as policies, and side by side."""
