"""Hydra configs and the bundled problems."""

from pathlib import Path

__all__ = ["bundled_problems"]


def bundled_problems() -> dict[str, Path]:
    """The problem files that ship with samegrid, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parent / "problems").glob("*.yaml"))}
