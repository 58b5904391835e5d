"""Markets with hidden regimes or a table of scenarios, on the fan of the cash-flow kind."""
