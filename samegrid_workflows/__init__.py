"""The jobs that train and verify together. The names in ``__all__`` are the public surface."""
