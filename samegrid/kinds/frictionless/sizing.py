"""Sizes that are needed before torch is imported."""

_MANY_ASSETS = 100


def cpu_block_paths(assets: int) -> int:
    """The paths that a CPU walks at once in an audit. Ranks share whole blocks."""
    return 4096 if assets <= _MANY_ASSETS else 1024
