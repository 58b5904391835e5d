"""The kinds of problem. Each has its own investor, dual and networks on the one engine."""
