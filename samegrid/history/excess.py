"""Which assets are already net of the rate, as their names, headers or titles say."""

import re
import textwrap

from samegrid.files.remarks import Remarks, listing
from samegrid.history.request import Names
from samegrid.history.selection import pick
from samegrid.history.series import Column

_RATE = r"(the |a )?([\w-]+ ){0,3}(risk[ -]?(free|less)|rf\b|t-?bills?|treasury|bills?|cash|libor)"
_EXCESS = re.compile(
    r"excess|exc[eè]s\b|excédentaire|exceso|eccesso|über(schuss)?rendite|超额|超過|\b(ex|xs?) ?ret"
    rf"|(minus|less|net of|returns? (over|above)) {_RATE}",
    re.IGNORECASE,
)
_OF_RETURNS = re.compile(rf"return|rend|rentab|ind(ex|ices)|premi|{_RATE}", re.IGNORECASE)
_DENIED = re.compile(r"\b(not|no|non|never|nicht|keine?)[ -](\w+ ){0,2}(excess|net of|über)", re.I)
# Words that leave open which columns are meant, or what they are in excess of.
_DOUBT = re.compile(
    r"\b(total|raw|gross|except|some|ratio|alpha|subtract|comput\w+|calculat\w+|obtain)\b|benchmark"
    r"|(over|of|to|above|vs\.?) (the )?(market|index|inflation|s&p|\d)",
    re.IGNORECASE,
)
_LESS_RATE = re.compile(r".*[-_ ]rf|mktrf", re.IGNORECASE)
_LONG_SHORT_FACTORS = {"smb", "hml", "rmw", "cma", "mom", "umd", "wml", "st_rev", "lt_rev"}


def excess_names(
    returns: list[Column],
    prices: list[Column],
    every_name: list[str],
    given: Names | None,
    remarks: Remarks,
) -> list[str]:
    """``every_name`` includes the table's other columns, which show French's factors as such."""
    names = [column.name for column in (*returns, *prices)]
    by_reason: dict[str, list[str]] = {}
    if given is not None:
        whole = {"none": [], "all": names}.get(given) if isinstance(given, str) else None
        asked = pick(given, names + every_name, "--excess") if whole is None else whole
        by_reason["--excess says"] = [name for name in names if name in asked]
    else:
        known = {name.lower() for name in every_name}
        factors = bool(known & {"mkt-rf", "mktrf"}) or known <= _LONG_SHORT_FACTORS | {"rf"}
        for column in (*returns, *prices):
            factor = factors and column.name.lower() in _LONG_SHORT_FACTORS
            if column in returns and (factor or _LESS_RATE.fullmatch(column.name)):
                by_reason.setdefault("their names say", []).append(column.name)
            elif words := _saying_excess(column, names, remarks):
                by_reason.setdefault(words, []).append(column.name)
    for reason, found in by_reason.items():
        if found:
            remarks.note(
                f"Read as excess returns, as {reason}, so the rate is not taken off again: "
                f"{listing(found)}.{' --excess overrides it.' * (given is None)}"
            )
    return [name for found in by_reason.values() for name in found]


def _saying_excess(column: Column, names: list[str], remarks: Remarks) -> str | None:
    if re.search(r"\btotal\b", column.heading, re.I) and not _EXCESS.search(column.heading):
        return None
    doubts = []
    for text in (column.heading, *column.captions):
        for sentence in re.split(r"[.;] ", text.replace("_", " ")):
            if not _EXCESS.search(sentence) or _DENIED.search(sentence):
                continue
            if len(sentence.split()) > 6 and not _OF_RETURNS.search(sentence):
                continue  # As in a licence's "use in excess of".
            own, shown = (
                text is column.heading,
                repr(textwrap.shorten(sentence, 90, placeholder="...")),
            )
            mentioned = [name for name in names if _mentions(sentence, name)]
            some = not own and 0 < len(mentioned) < len(names)
            if not some and not _DOUBT.search(re.sub(_RATE, "", sentence, flags=re.I)):
                return "their headers say" if own else f"{shown} says"
            doubts.append(shown)
    for shown in doubts[:1]:
        remarks.warn(
            f"{column.source} says {shown}, but not plainly that its series are net of the "
            "riskless rate, so the rate is taken off. If some already are, give --excess."
        )
    return None


def _mentions(sentence: str, name: str) -> bool:
    return (
        len(name) > 1 and name in sentence and bool(re.search(rf"\b{re.escape(name)}\b", sentence))
    )
