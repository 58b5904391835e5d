"""Final wealth without trading costs: the deflator and the networks. See docs/method.md."""
