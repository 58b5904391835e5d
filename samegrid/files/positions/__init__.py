"""Holdings, benchmarks and fixed mixes, from tables with a line for each security."""
