"""Words in headings and footnotes that mark cash, premia, and arithmetic or compound returns."""

import re

import numpy as np

from samegrid.assumptions.grid import Grid

_BASES = {
    "arithmetic": re.compile(r"arith|aritm", re.IGNORECASE),
    "compound": re.compile(r"g[eé]om|compound|cagr", re.IGNORECASE),
}
CASH = re.compile(
    r"([\w.$€£-]+ ){0,2}(cash|t[ -]?bills?|treasury bills?|risk[ _-]?free|rf|money market)"
    r"( (rate|asset|return|equivalents?|(&|and) equivalents|\(.*\)|usd|eur|gbp))*[*:]*",
    re.IGNORECASE,
)
_RATE = re.compile(r"(risk[ _-]?free|riskless|cash|t-?bill) (rate|return)( \(%\))?:?", re.I)
NO_ASSET = re.compile(
    r"(grand )?total|sum|average|(total )?portfolio|([\w.]+ )?(inflation|cpi)( \(.*\))?", re.I
)
NET_OF_CASH = re.compile(r"premi(um|a)|excess|over cash", re.IGNORECASE)
NOT_ANNUAL = re.compile(r"daily|weekly|monthly|quarterly", re.IGNORECASE)


def stated_basis(text: str) -> str | None:
    """``arithmetic`` or ``compound``, if the text names one and not the other."""
    named = [basis for basis, words in _BASES.items() if words.search(text)]
    return named[0] if len(named) == 1 and not re.search(r"\bnot\b", text, re.I) else None


def basis_in_notes(grid: Grid) -> str | None:
    """The same from titles and footnotes: the lines that hold one cell of text and no figure."""
    grid = grid.transposed() if grid.sheet.turned else grid
    alone = (grid.sheet.cells != "").sum(axis=1) <= 2
    notes = [str(cell) for cell in grid.sheet.cells[grid.words & alone[:, None]]]
    texts = [grid.sheet.source, *notes]
    return stated_basis(" ".join(t for t in texts if any(w.search(t) for w in _BASES.values())))


def rate_in_notes(grid: Grid) -> float | None:
    """The annual decimal of a line such as ``Risk-free rate, 3%`` that stands by itself."""
    filled = grid.sheet.cells != ""
    for row in np.flatnonzero(filled.sum(axis=1) == 2).tolist():
        label, cell = np.flatnonzero(filled[row]).tolist()
        if _RATE.fullmatch(grid.text(row, label)) and np.isfinite(grid.values[row, cell]):
            numbers = grid.read([row], [cell])
            rate = float(numbers.values[0])
            return rate / 100 if abs(rate) > 0.15 and not numbers.percent_signs[0] else rate
    return None
