"""What every kind of problem shares: banks of shocks, sampling, the walk and the ledger."""
