"""Training with costs: the dual learns with its companion, which then becomes the policy."""
