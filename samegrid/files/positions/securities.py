"""Which of the problem's assets a security counts toward."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from samegrid.errors import InputError, suggestion
from samegrid.files.numerals import CURRENCY, is_number, rough_value
from samegrid.files.positions.headings import Role, role_of
from samegrid.files.sheets import Sheet, as_text, name_key

CASH = " cash"  # No asset's name starts with a space.
Shares = dict[str, float]
"""The parts of a security that count toward each asset, or toward ``CASH``."""

_CASH_LINE = re.compile(
    r"((uninvested|available|settled|[a-z]{3}) )?f?cash( ?(&|and|/|\().*| [a-z]{3}"
    r"| (balance|equivalents?|collateral|account|reserves?|position).*)?"
    r"|.*\b(money m(ar)?ke?t|sweep|pending activity|settlement fund|other assets|geldmarkt)\b.*"
    r"|[a-z]+\*\*|(us|u\.s\.) dollars?|liquidität|liquidités|kasse|barbestand|efectivo",
    re.IGNORECASE,
)


class Securities:
    """The assets by name, and the securities that a mapping assigns to them."""

    def __init__(self, assets: Sequence[str]) -> None:
        self.assets = list(assets)
        self._exact = {as_text(asset): {asset: 1.0} for asset in assets}
        uses = Counter(map(_loose, assets))
        self._loose = {_loose(asset): {asset: 1.0} for asset in assets if uses[_loose(asset)] == 1}
        self._mapped: dict[str, Shares] = {}

    def shares(self, cell: object) -> Shares | None:
        text = as_text(cell)
        key = _loose(text) if text else ""
        return self._mapped.get(key) or self._exact.get(text) or self._loose.get(key)

    def assign(self, security: str, target: object, share: float, where: str) -> None:
        if (asset := self._target(target)) is None:
            hint = suggestion(str(target), [*self.assets, "cash"])
            raise InputError(f"{where}: {target!r} is not an asset of the problem. {hint}")
        self._mapped.setdefault(_loose(security), {})[asset] = share

    def add_mapping(self, mapping: Mapping[str, str | Mapping[str, float]] | Sheet) -> None:
        """From each security to an asset or ``cash``, or to its shares of several."""
        if isinstance(mapping, Sheet):
            self._add_table(mapping)
        else:
            for security, targets in mapping.items():
                parts = targets if isinstance(targets, Mapping) else {targets: 1.0}
                for target, share in parts.items():
                    self.assign(str(security), str(target), rough_value(str(share)), "the mapping")
        for security, shares in self._mapped.items():
            total = sum(shares.values())
            if not (abs(total - 1) < 0.011 or abs(total - 100) < 1.1):
                raise InputError(
                    f"the mapping gives {security} shares that add up to {total:g}. Give it one "
                    "asset, or shares of several that add up to 100%."
                )
            self._mapped[security] = {asset: share / total for asset, share in shares.items()}

    def _target(self, cell: object) -> str | None:
        text = as_text(cell)
        found = self._exact.get(text) or self._loose.get(_loose(text))
        return next(iter(found)) if found else CASH if text.lower() == "cash" else None

    def _add_table(self, sheet: Sheet) -> None:
        rows = np.flatnonzero((sheet.cells != "").sum(axis=1) > 1).tolist()
        known = np.array([[bool(self._target(c)) for c in sheet.cells[row]] for row in rows])
        if not known.any():
            raise InputError(
                f"{sheet.source} names no asset of the problem. It needs a column of securities "
                f"and a column of their assets. {suggestion('', self.assets)}"
            )
        target = max(range(known.shape[1]), key=lambda column: (known[:, column].sum(), column))
        header = sheet.cells[rows[0] if known[0, target] else rows.pop(0)]
        roles = [role_of(as_text(cell)) for cell in header]
        others = [c for c in np.flatnonzero((sheet.cells[rows] != "").any(axis=0)) if c != target]
        key = min(others, key=lambda column: roles[column] != Role.CODE)
        split = [
            c
            for c in others
            if c != key and roles[c] == Role.WEIGHT and any(map(is_number, sheet.cells[rows, c]))
        ]
        for row in rows:
            cells = sheet.cells[row]
            share = rough_value(cells[split[0]] or "1") if split else 1.0
            self.assign(as_text(cells[key]), as_text(cells[target]), share, sheet.place(row))


def is_cash(names: Sequence[str]) -> bool:
    """Whether a line is cash or a money market fund. Its first name may be a currency."""
    first = next(filter(None, names), "")
    return bool(CURRENCY.fullmatch(first)) or any(map(_CASH_LINE.fullmatch, names))


def _loose(name: str) -> str:
    """BRK.B is BRK-B, and a workbook stores a typed 0700 as 700."""
    return name.lstrip("0") or name if name.isdecimal() else name_key(name)
