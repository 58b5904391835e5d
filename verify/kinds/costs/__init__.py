"""The verifier for problems with trading costs. docs/costs.md proves its statements."""
