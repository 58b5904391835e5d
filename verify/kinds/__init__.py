"""What a certificate states for each kind of problem."""
