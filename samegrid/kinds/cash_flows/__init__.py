"""Lifetimes: income, spending and bequests. docs/lifetimes.md has the model and the proof."""
