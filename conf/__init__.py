"""Hydra configs and the bundled problems."""

from pathlib import Path

__all__ = ["bundled_problems"]


def bundled_problems() -> dict[str, Path]:
    """The problem files that ship with samegrid, by name."""
    files = (Path(__file__).parent / "problems").rglob("*.yaml")
    return {path.stem: path for path in sorted(files, key=lambda path: (len(path.parts), path))}
