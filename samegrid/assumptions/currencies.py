"""Tables that list each asset once for every currency."""

from dataclasses import replace

import numpy as np

from samegrid.errors import InputError
from samegrid.files.numerals import CURRENCY, is_number
from samegrid.files.positions.headings import Role, role_of
from samegrid.files.remarks import Remarks, listing
from samegrid.files.sheets import Sheet, as_text


def in_one_currency(sheet: Sheet, currency: str | None, remarks: Remarks) -> Sheet:
    """The sheet without the rows of other currencies; itself if it has no column of them."""
    for column in sheet.cells.T[:20]:
        texts = list(map(as_text, column))
        headed = any(role_of(text) == Role.CURRENCY for text in texts[:20])
        rows = [
            row
            for row, text in enumerate(texts)
            if (CURRENCY.fullmatch(text) or (headed and len(text) == 3 and text.isupper()))
            and any(map(is_number, sheet.cells[row]))
        ]
        offered = list(dict.fromkeys(texts[row] for row in rows))
        if not offered or not (headed or len(offered) < len(rows)):
            continue
        if (currency or "").upper() in offered:
            cells = sheet.cells.copy()
            cells[[row for row in rows if texts[row] != str(currency).upper()]] = ""
            remarks.note(f"Of {sheet.source}, only the rows in {str(currency).upper()} are used.")
            return replace(sheet, cells=cells)
        names = [c for c in sheet.cells[rows].T if not any(map(is_number, c)) and np.all(c != "")]
        if currency or (offered[1:] and all(len(set(c)) < len(rows) for c in names)):
            fault = f"has no rows in {currency}" if currency else "repeats its names by currency"
            raise InputError(
                f"{sheet.source} {fault}. Choose one of {listing(offered)} with --currency."
            )
    return sheet
