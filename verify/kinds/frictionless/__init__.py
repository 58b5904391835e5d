"""The statements without costs: the value, the radii and single states. See docs/method.md."""
