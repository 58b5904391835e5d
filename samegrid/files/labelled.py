"""pandas, NumPy and torch objects as the mappings and lists of a document."""

from collections.abc import Mapping
from typing import Any

from samegrid.files import entries


def plain(value: Any, key: str) -> Any:
    """A Series becomes a mapping by label, and a DataFrame one of rows, so both align by name.

    Labels become text. pandas' default labels 0, 1, 2... name nothing, and give a list.
    """
    if hasattr(value, "iloc"):
        rows = value.tolist() if value.ndim == 1 else [row for _, row in value.iterrows()]
        if list(value.index) == list(range(len(value))):
            return plain(rows, key)
        return _by_label(list(zip(value.index, rows, strict=True)), key)
    if isinstance(value, Mapping):
        return _by_label(list(value.items()), key)
    if isinstance(value, list | tuple):
        return [plain(entry, key) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _by_label(pairs: list[tuple[Any, Any]], key: str) -> dict[str, Any]:
    labels = [str(label).strip() for label, _ in pairs]
    entries.distinct(labels, key)
    return {
        label: plain(entry, f"{key}.{label}")
        for label, (_, entry) in zip(labels, pairs, strict=True)
    }
