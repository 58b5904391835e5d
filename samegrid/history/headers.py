"""Column names from a table's header rows, and the closing prices among a ticker's quotes."""

import re
import unicodedata
from dataclasses import dataclass, field

from samegrid.errors import InputError
from samegrid.files.remarks import Remarks
from samegrid.files.sheets import SPACES
from samegrid.history.layout import DATE_HEADER, Block

_ADJUSTED = (
    "adjclose adjustedclose adjusted adjcloseprice adjustedcloseprice closeadj closeadjusted "
    "adjschluss clotureajustee cierreajustado"
)
_CLOSE = (
    "close closelast closeprice closingprice schlusskurs schluss cloture cierre chiusura slot "
    "slotkoers fechamento 終値 收盘 收盘价"
)
_LAST = "last lastprice pxlast price nav zuletzt letzter kurs dernier ultimo"
_OTHER = (
    "open high low volume vol dividends stocksplits capitalgains change erster eroffnung hoch tief "
    "volumen ouverture plushaut plusbas apertura maximo minimo massimo minimo 始値 高値 安値"
)
# A lower rank is the better price to fit; the last rank is no closing price at all.
_RANKS = {
    word: rank
    for rank, words in enumerate((_ADJUSTED, _CLOSE, _LAST, _OTHER))
    for word in words.split()
}
_NOT_A_CLOSE = 3
_LEVEL_LABELS = ("", "price", "ticker", "tickers", "symbol", "symbols", "attributes")


@dataclass(frozen=True)
class Header:
    """``names`` has one entry a column, empty if unnamed. ``closes`` maps tickers to columns."""

    names: list[str]
    row: int | None = None
    closes: dict[str, int] = field(default_factory=dict)


def read_header(block: Block, stem: str, remarks: Remarks) -> Header:
    """The names of the block's columns. A lone ticker's quotes are named ``stem``."""
    width = block.sheet.cells.shape[1]
    if not block.headers:
        remarks.warn(f"{block.sheet.source} has no header row, so its columns are named by number.")
        return Header([f"column {i + 1}" * (i != block.date_column) for i in range(width)])
    labels = {row: block.texts(row)[block.date_column] for row in block.headers}
    if levels := _two_levels(block, labels):
        row, tickers, quotes = levels
        names = [f"{t} {q}" if q else "" for t, q in zip(tickers, quotes, strict=True)]
        return Header(names, row, _closes(tickers, quotes))
    dated = [row for row, label in labels.items() if DATE_HEADER.fullmatch(label)]
    row = (dated or block.headers)[-1]
    names = _names(block, row)
    ranks = [rank for name in names if (rank := _rank(name)) is not None]
    named = sum(map(bool, names))
    # LOW and NAV are tickers too, so a few such names among others are not one asset's quotes.
    mostly_quotes = len(ranks) == named or (len(ranks) >= 3 and len(set(ranks)) > 1)
    if mostly_quotes and len({name for name in names if _rank(name) is not None}) == len(ranks):
        return Header(names, row, _closes([stem] * width, names))
    pairs = [_ticker_and_quote(name) for name in names]
    closes = _closes([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    complete = all(pair[0] in closes for pair, name in zip(pairs, names, strict=True) if name)
    return Header(names, row, closes if complete and len(closes) < named else {})


def is_adjusted(name: str) -> bool:
    return "adj" in name.lower() or "ajust" in name.lower()


def _names(block: Block, row: int) -> list[str]:
    names = block.texts(row)
    widths = block.sheet.widths
    if block.sheet.separator == SPACES and widths:
        missing = widths[block.rows[0]] - widths[row]
        if missing == 1 and not DATE_HEADER.fullmatch(names[0]):
            names = ["", *names[:-1]]
        elif missing or len({widths[line] for line in block.rows}) > 1:
            raise InputError(
                f"{block.sheet.place(row)}: the columns are separated by spaces and do not line "
                "up with this header. Save the table as CSV."
            )
    names[block.date_column] = ""
    return ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in names]


def _rank(name: str) -> int | None:
    plain = unicodedata.normalize("NFKD", re.sub(r"\(.*\)|^\d\. ", "", name).lower())
    return _RANKS.get("".join(letter for letter in plain if letter.isalnum()))


def _two_levels(block: Block, labels: dict[int, str]) -> tuple[int, list[str], list[str]] | None:
    """A row of tickers and a row of quotes (Open, Close, ...), in either order."""
    rows = [
        row
        for row, label in labels.items()
        if label.lower() in _LEVEL_LABELS or DATE_HEADER.fullmatch(label)
    ][-2:]
    if len(rows) < 2:
        return None
    upper, lower = (_names(block, row) for row in rows)
    for index in range(1, len(upper)):  # A merged cell holds its text only at its left end.
        if lower[index] and not upper[index]:
            upper[index] = upper[index - 1]
    for tickers, quotes in ((upper, lower), (lower, upper)):
        known = sum(_rank(quote) is not None for quote in quotes)
        if 2 * known > sum(map(bool, quotes)):
            return rows[-1], tickers, quotes
    return None


def _ticker_and_quote(name: str) -> tuple[str, str]:
    """Split a flattened header such as ``AAPL.Close`` or ``Adj Close_AAPL``."""
    name = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name)
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[ _.:]+", name[:80])]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if _rank(pair[1]) is not None]
    return max(pairs, key=lambda pair: len(pair[1]), default=("", ""))


def _closes(tickers: list[str], quotes: list[str]) -> dict[str, int]:
    best: dict[str, tuple[int, int]] = {}
    for column, (ticker, quote) in enumerate(zip(tickers, quotes, strict=True)):
        rank = _rank(quote)
        if ticker and rank is not None and rank < best.get(ticker, (_NOT_A_CLOSE, 0))[0]:
            best[ticker] = rank, column
    return {ticker: column for ticker, (_, column) in best.items()}
