"""A market from tables of expected returns, volatilities and correlations, with no history."""
