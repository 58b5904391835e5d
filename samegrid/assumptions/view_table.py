"""A table of views: on each row a mix of assets, its expected return, and how sure that is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import is_missing, is_number, read_numbers
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import Sheet, as_text, name_key
from samegrid.model.views import MAX_VIEWS

_HEADINGS = {
    "asset": r"assets?|assetclass|views?|name|ticker|symbol|long",
    "versus": r"versus|vs|against|relativeto|minus|over|short",
    "premium": r"(expected)?(premium|excessreturn|outperformance)",
    "return": r"(expected)?(total)?return",
    "uncertainty": r"uncertainty|standard(error|deviation)|std?(dev|err)?|sd|se",
    "confidence": r"confidence",
}
_UNIT = re.compile(r"\(?(in )?(%|percent)\)?|\(?(p\.a\.|a year|per year|annual)\)?", re.IGNORECASE)
_BETWEEN = re.compile(r"\s*[-−–]\s*|\s+(?:vs\.?|versus|minus|over)\s+", re.IGNORECASE)
_BLANKS = "", "-", "–", "—"
_LARGEST_DECIMAL, _SMALLEST_PERCENT = 0.4, 1.0
_LAYOUT = (
    "Head the columns asset, versus (for a relative view), premium or return, and uncertainty or "
    "confidence. Instead of the first two, each asset may have a column of weights."
)


@dataclass(frozen=True, eq=False)
class ViewTable:
    """Annual decimals, for k views."""

    weights: np.ndarray  # (k, assets)
    expected: np.ndarray
    over_cash: bool
    doubt: np.ndarray  # a standard deviation, or a confidence between 0 and 1
    is_confidence: bool


def read_view_table(sheets: list[Sheet], assets: Sequence[str], remarks: Remarks) -> ViewTable:
    sheet, top, columns = _find_header(sheets, assets)
    cells = sheet.cells
    figures = [
        columns[key] for key in _HEADINGS if key in columns and key not in ("asset", "versus")
    ]
    body = [row for row in range(top + 1, len(cells)) if not all(map(is_missing, cells[row]))]
    rows = [row for row in body if not _is_footnote(cells[row], assets)]
    if not 1 <= len(rows) <= MAX_VIEWS:
        raise InputError(f"{sheet.source} has {len(rows):,} views; give 1 to {MAX_VIEWS:,}.")
    for row in rows if sheet.widths else ():
        if any(not is_missing(cell) for cell in cells[row, sheet.widths[top] :]):
            raise InputError(
                f"{sheet.place(row)} has more cells than the header. Check its commas."
            )

    def numbers(column: int) -> tuple[np.ndarray, np.ndarray]:
        """The figures, and which of them show no unit."""
        mark = "," if sheet.separator == ";" else "."
        found = read_numbers(cells[rows, column], lambda i: sheet.place(rows[i]), lambda: mark, "")
        in_percent = re.search("%|percent", as_text(cells[top, column]), re.IGNORECASE)
        if in_percent and sheet.separator is None and np.nanmax(abs(found.values), initial=0) < 0.2:
            return found.values, ~found.percent_signs  # a workbook stores 4% as 0.04
        bare = ~found.percent_signs
        return np.where(bare & bool(in_percent), found.values / 100, found.values), bare & (
            not in_percent
        )

    values, bare = map(np.column_stack, zip(*map(numbers, figures), strict=True))
    for row, column in np.argwhere(np.isnan(values))[:1]:
        heading = as_text(cells[top, figures[column]])
        raise InputError(f"{sheet.place(rows[row])} has no {heading}. Give it, or delete the view.")
    is_confidence = "confidence" in columns
    for part in (slice(1), slice(1, 2)) if is_confidence else (slice(2),):
        sizes = np.abs(values[:, part][bare[:, part]])
        largest, decimal = sizes.max(initial=0), 1 if part.start else _LARGEST_DECIMAL
        if decimal < largest < _SMALLEST_PERCENT:
            raise InputError(
                f"in {sheet.source}, {largest:g} could be a decimal or percent. Add % signs."
            )
        if largest > decimal:
            values[:, part] /= np.where(bare[:, part], 100, 1)
            remarks.note(f"Figures of {sheet.source} with no % sign are read as percent.")
    for row in np.flatnonzero((values[:, 1] <= 0) | (values[:, 1] >= 1))[:1]:
        kind = "a confidence" if is_confidence else "an uncertainty"
        raise InputError(
            f"{sheet.place(rows[row])}: {kind} must be above 0 and below 100%; got "
            f"{values[row, 1]:.4g}. No view is certain, and one that says nothing can be deleted."
        )
    if own := _asset_columns(cells[top], assets):
        weights = np.zeros((len(rows), len(assets)))
        for column, asset in own.items():
            weights[:, asset] += np.nan_to_num(numbers(column)[0])
    else:
        weights = np.array([_named(sheet, row, columns, assets) for row in rows])
    _require_nothing_dropped(sheet, top, rows, columns, assets)
    for row in np.flatnonzero(~weights.any(axis=1))[:1]:
        raise InputError(
            f"{sheet.place(rows[row])}: this view holds no asset, or one against itself."
        )
    return ViewTable(weights, values[:, 0], "premium" in columns, values[:, 1], is_confidence)


def _find_header(sheets: list[Sheet], assets: Sequence[str]) -> tuple[Sheet, int, dict[str, int]]:
    for sheet in sheets:
        for top, row in enumerate(sheet.cells[:50]):
            own = _asset_columns(row, assets)
            found = [
                (role, column)
                for column, cell in enumerate(row)
                for role, pattern in _HEADINGS.items()
                if column not in own
                and re.fullmatch(pattern, name_key(_UNIT.sub("", as_text(cell))))
            ]
            roles = [role for role, _ in found]
            counts = [
                sum(map(roles.count, pair))
                for pair in (("premium", "return"), ("uncertainty", "confidence"))
            ]
            if not (all(counts) and (own or "asset" in roles)):
                continue
            if max(counts) > 1 or (not own and len(set(roles)) < len(roles)):
                doubled = listing([as_text(row[column]) for _, column in found])
                raise InputError(f"{sheet.place(top)}: some of {doubled} say the same. {_LAYOUT}")
            return sheet, top, dict(found)
    raise InputError(f"--views: {sheets[0].source} has no table of views. {_LAYOUT}")


def _find(name: str, assets: Sequence[str]) -> int | None:
    if name in assets:
        return assets.index(name)
    alike = [i for i, asset in enumerate(assets) if name_key(asset) == name_key(name)]
    return alike[0] if len(alike) == 1 else None


def _asset_columns(header: np.ndarray, assets: Sequence[str]) -> dict[int, int]:
    keys = set(map(name_key, assets))
    named = {i: as_text(cell) for i, cell in enumerate(header) if name_key(as_text(cell)) in keys}
    return {i: asset for i, name in named.items() if (asset := _find(name, assets)) is not None}


def _is_footnote(row: np.ndarray, assets: Sequence[str]) -> bool:
    filled = [cell for cell in row if not is_missing(cell)]
    named = any(_find(as_text(cell), assets) is not None for cell in filled)
    return not (named or any(map(is_number, filled)))


def _require_nothing_dropped(
    sheet: Sheet, top: int, rows: list[int], columns: dict[str, int], assets: Sequence[str]
) -> None:
    """A mistyped heading, or a spreadsheet's error, must not take an asset out of a view."""
    own = _asset_columns(sheet.cells[top], assets)
    for column, heading in enumerate(map(as_text, sheet.cells[top])):
        texts = list(map(as_text, sheet.cells[rows, column]))
        if column in own or column == columns.get("versus"):
            for row, text in zip(rows, texts, strict=True):
                if is_missing(text) and text not in (*_BLANKS, *assets):
                    raise InputError(
                        f"{sheet.place(row)} has {text} under {heading}. Correct it, or empty it."
                    )
        elif column in columns.values():
            continue
        elif own and heading and any(map(is_number, texts)):
            raise InputError(
                f"{sheet.place(top)}: {heading!r} is not among the assets. "
                f"{suggestion(heading, assets)}"
            )
        elif not own and any(_find(text, assets) is not None for text in texts):
            raise InputError(
                f"{sheet.place(top)}: the column {heading!r} names assets. Head it versus if the "
                "views are relative to them, or else remove it."
            )


def _named(sheet: Sheet, row: int, columns: dict[str, int], assets: Sequence[str]) -> np.ndarray:
    """An asset, or one less another."""
    name = as_text(sheet.cells[row, columns["asset"]])
    other = sheet.cells[row, columns["versus"]] if "versus" in columns else ""
    sides = [name]
    if _find(as_text(other), assets) is not None or not is_missing(other):
        sides.append(as_text(other))
    elif _find(name, assets) is None:
        cuts = [[name[: cut.start()], name[cut.end() :]] for cut in _BETWEEN.finditer(name)]
        whole = [cut for cut in cuts if all(_find(side, assets) is not None for side in cut)]
        sides = (whole or cuts or [sides])[0]
    weights = np.zeros(len(assets))
    for side, sign in zip(sides, (1, -1), strict=False):
        if (asset := _find(side, assets)) is None:
            raise InputError(
                f"{sheet.place(row)}: {side!r} is not among the assets. {suggestion(side, assets)}"
            )
        weights[asset] += sign
    return weights
