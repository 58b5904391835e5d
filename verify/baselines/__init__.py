"""Simple rules to hold a policy against, and their certified losses."""
