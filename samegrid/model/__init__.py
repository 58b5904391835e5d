"""The problem: its market, limits and utility, and the state with its one transition."""
