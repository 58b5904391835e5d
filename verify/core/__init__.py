"""The passes and the bounds on value that every kind of problem shares."""
