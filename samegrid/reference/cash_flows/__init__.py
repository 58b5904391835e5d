"""One asset with cash flows, solved by endogenous grids."""
