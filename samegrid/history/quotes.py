"""The closing price among a ticker's quotes: by its name, or by the shape of the figures."""

import re
import unicodedata
from enum import IntEnum
from functools import lru_cache
from itertools import permutations

import numpy as np


class Quote(IntEnum):
    """The kind of quote in a column, in order of preference as the price to fit."""

    ADJUSTED = 0
    CLOSE = 1
    LAST = 2
    RANGE = 3
    NO_PRICE = 4


_WORDS = {
    Quote.ADJUSTED: (
        "adjclose adjustedclose adjusted adjcloseprice adjustedcloseprice closeadj closeadjusted "
        "adjprice adjustedprice adjustedclosingprice totalreturnindex totreturnindexgrossdvds "
        "totreturnindexnetdvds adjschluss clotureajustee cierreajustado chiusuraaggiustata "
        "fechamentoajustado 調整後終値"
    ),
    Quote.CLOSE: (
        "close closelast closeprice closingprice priceclose settle settlement schlusskurs schluss "
        "cloture fermeture cierre chiusura slot slotkoers fechamento fecho zamkniecie slutkurs "
        "stangning sluttkurs lukkekurs kapanıs закрытие 終値 收盘 收盘价 收盤價 종가"
    ),
    Quote.LAST: (
        "last lastprice pxlast trdprc1 price prc nav navpershare zuletzt letzter kurs dernier "
        "ultimo laatste ostatnio senaste simdi цена"
    ),
    Quote.RANGE: (
        "open high low openprice highprice lowprice priceopen pricehigh pricelow pxopen pxhigh "
        "pxlow vol erster eroffnung hoch tief ouverture ouv plushaut plusbas apertura maximo "
        "minimo massimo abertura maxima minima hoog laag otwarcie najwyzszy najnizszy acılıs "
        "yuksek dusuk откр макс мин 始値 高値 安値 开盘 最高 最低 "
        "开盘价 最高价 最低价 시가 고가 저가"
    ),
    Quote.NO_PRICE: (
        "volume pxvolume dividends stocksplits capitalgains change openint volumen wolumen объем "
        "出来高 成交量 거래량"
    ),
}


def _letters(name: str) -> str:
    """Without case, accents, punctuation, a unit in brackets or a leading number."""
    plain = unicodedata.normalize("NFKD", re.sub(r"\(.*\)|^\d[a-z]?\. ", "", name).lower())
    return "".join(letter for letter in plain if letter.isalnum())


_QUOTES = {_letters(word): quote for quote, words in _WORDS.items() for word in words.split()}


@lru_cache(maxsize=2**14)
def quote_of(name: str) -> Quote | None:
    return _QUOTES.get(_letters(name))


def is_close(name: str) -> bool:
    return quote_of(name) in (Quote.ADJUSTED, Quote.CLOSE, Quote.LAST)


def ticker_and_quote(name: str) -> tuple[str, str]:
    """Split a flattened header such as ``AAPL.Close`` or ``Adj Close_AAPL``; else two blanks."""
    name = re.sub(r"^\('(.*)', '(.*)'\)$", r"\1 \2", name)
    cuts = [(name[: c.start()], name[c.end() :]) for c in re.finditer(r"[ _.:|-]+", name[:80])]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if quote_of(pair[1]) is not None]
    return max(pairs, key=lambda pair: len(pair[1]), default=("", ""))


def best_closes(tickers: list[str], quotes: list[str]) -> dict[str, int]:
    """Each ticker's best closing price, as a position in the two lists."""
    closes = [i for i, quote in enumerate(quotes) if tickers[i] and is_close(quote)]
    best: dict[str, int] = {}
    for index in closes:
        rival = best.setdefault(tickers[index], index)
        best[tickers[index]] = min(rival, index, key=lambda i: int(quote_of(quotes[i]) or 0))
    return best


def daily_range(prices: np.ndarray) -> tuple[int, int, int | None] | None:
    """The columns of one asset's high, low and, if it is plain, close; whatever their names."""
    prices = prices[np.isfinite(prices).all(axis=1)]
    usable = np.flatnonzero((prices > 0).mean(axis=0) > 0.98).tolist() if len(prices) > 10 else []
    logs = np.log(prices.clip(min=1e-300))
    for high, low in permutations(usable, 2):
        between = (logs >= logs[:, [low]]) & (logs <= logs[:, [high]])
        inner = [i for i in usable if i not in (high, low) and between[:, i].mean() > 0.98]
        width = np.median(logs[:, high] - logs[:, low])
        # Indices that start together may stay in order too, but they drift apart.
        if not inner or not 0 < width < 6 * np.median(np.abs(np.diff(logs[:, inner[0]]))):
            continue
        if len(inner) == 1 and (logs[1:, inner] == logs[1:, [high, low]]).any():
            return high, low, inner[0]
        # A row opens near the close of the row before.
        for opening, close in permutations(inner, 2):
            overnight = np.abs(logs[1:, opening] - logs[:-1, close]).mean()
            if overnight < 0.7 * np.abs(logs[1:, close] - logs[:-1, opening]).mean():
                return high, low, close
        if (logs[1:, inner, None] == logs[1:, None, [high, low]]).any():
            return high, low, None
    return None
