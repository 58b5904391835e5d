"""``python -m benchmarks [ROW...]``: each figure beside a baseline from the same run."""
