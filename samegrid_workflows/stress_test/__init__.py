"""The stress test: what a policy loses in markets that the estimates cannot rule out."""
