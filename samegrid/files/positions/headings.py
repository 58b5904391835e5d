"""What a column of a table of positions holds, by its heading."""

import re
from enum import StrEnum

from samegrid.files.numerals import CURRENCY


class Role(StrEnum):
    """Each value completes the sentence "The column holds ..."."""

    DATE = "dates"
    PRICE = "prices"
    OTHER = "other figures"
    BENCHMARK = "a benchmark"
    TARGET = "targets"
    WEIGHT = "weights"
    VALUE = "market values"
    UNITS = "units, which are not weights"
    ACCOUNT = "accounts"
    CURRENCY = "currencies"
    CODE = "identifiers"
    UNKNOWN = "figures of no stated kind"


# The first that is found in a heading decides.
_WORDS = {
    Role.DATE: r"^((trade|as of|position|valuation|report(ing)?|statement|business) )?date$"
    r"|^as of$|^time( \(years\))?$|^(month|quarter|period)( end(ing)?)?$|^stichtag$",
    Role.PRICE: r"^((last|current|market|share|unit|closing|mark) )?(price|nav|kurs)( ?\W+)?$",
    Role.OTHER: r"cost|gain|loss|(?<!ex)cha?nge?|\bchg|return|yield|price|p ?[/&n] ?l\b|profit|paid"
    r"|dividend|\bfees?\b|expense|coupon|\brat(e|io)\b|notional|\b(par|face|book) (val|am)|accrued"
    r"|previous|prior|beginning|opening|perf|ytd|drift|diff|deviation|active|\b(min|max)|principal"
    r"|invested|purchase|^(net asset|unit) value|per (share|unit)|einstand|gewinn|verlust|\+/-"
    r"|income|rating|grade|^exchange$",
    Role.BENCHMARK: r"benchmark|\bindex\b|\bbm\b",
    Role.TARGET: r"target|\b(model|policy|new|goal|ideal|soll|saa|tgt)\b|strategic|desired|propos"
    r"|recommend|optimal|ziel|cible|objetivo",
    Role.WEIGHT: r"weight|\bwg?t\b|allocation|gewicht|anteil\b|poids|peso|%|percent|\bpct|fraction"
    r"|proportion|^share$|share of|^(actual|current)$",
    Role.VALUE: r"value|\b(val|mv)\b|(?<!share )(?<!unit )balance|amount|wert\b|betrag|valeur"
    r"|valori[sz]|montant|\bvalore?\b|waarde|worth|^total$|市值|評価額",
    Role.UNITS: r"quantit|\bqty|shares|\bunits?\b|^position$|nominal|\blots\b|contracts|number of"
    r"|stück|anzahl|bestand|anteile|aantal|cantidad|volume|\bcount\b|balance|数量",
    Role.ACCOUNT: r"account|\bacct|konto|depot|compte|owner|^(portfolio|fund) (id|number)",
    Role.CURRENCY: r"currency|\bccy\b|währung|devise",
    Role.CODE: r"symbol|ticker|isin|cusip|sedol|wkn|figi|identifier|\b(id|code|no|rank)\b|^#$",
}
_PATTERNS = {role: re.compile(words, re.IGNORECASE) for role, words in _WORDS.items()}
_SCALES = {1e3: r"\b000s?\b|thousand|[$€£]k\b", 1e6: r"million|\b(mn|mm|mio)\b|[$€£]m\b"}


def role_of(heading: str) -> Role:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading)
    found = next((role for role, pattern in _PATTERNS.items() if pattern.search(words)), None)
    return found or (Role.VALUE if CURRENCY.fullmatch(heading) else Role.UNKNOWN)


def money_scale(heading: str) -> float:
    """1,000 for a heading such as ``Value ($000)``."""
    return next((s for s, words in _SCALES.items() if re.search(words, heading, re.I)), 1.0)
