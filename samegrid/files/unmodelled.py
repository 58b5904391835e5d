"""Keys for things that the model lacks. The nearest known key would be a misleading answer."""

import re
from collections.abc import Sequence

# By the words of a key. Each says what is missing, and what comes nearest.
_UNMODELLED = {
    r"turnover|max_trades?|trade_(limit|size)": "a limit on turnover. Proportional costs slow "
    "trading, and the certificate gives the turnover that results",
    r"tax(es|able|ation)?|capital_gains": "taxes. Give returns and costs after tax",
    r"lock(ed|up)?|illiquid|(un|non_?)trade?able|frozen": "a locked or illiquid asset: every asset "
    "can be traded at every date. State a discount on its sale, of up to 0.5, under costs.sell",
    r"^fixed$|(fixed|flat|min|minimum)_(costs?|charge)|fees?|commissions?|per_trade": "fixed or "
    "management fees: a cost is a share of the amount traded. Take a yearly fee off the premium",
    r"impact|quadratic|slippage": "market impact: a cost is a fixed share of the amount traded",
    r"(borrow|borrowing|lending|short|margin)_(rate|cost|spread)": "a cost of borrowing or "
    "shorting: cash is lent and borrowed at one rate",
    r"drawdown|c?var|value_at_risk|shortfall|(wealth|capital)_floor|min_wealth": "a limit on "
    "drawdown, on tail losses or on wealth. Volatility and tracking error can be limited",
    r"cardinality|max_(assets|positions|names|holdings)|lots?|min_(trade|position)": "whole lots, "
    "a smallest position or a limit on the number of assets held",
    r"skew(ness)?|kurtosis|jumps?|garch": "jumps, or skewness and kurtosis as parameters",
    r"liabilit(y|ies)|funding_ratio": "liabilities whose value moves with the market",
}
_FLOWS = r"contributions?|withdrawals?|income|salary|savings?|pension|deposits?"


def unmodelled(key: str, known: Sequence[str]) -> str | None:
    """A sentence on the unknown ``key``, if it asks for something that no known key offers."""

    def names(words: str, name: str) -> bool:
        spaced = re.sub(r"[\s-]+", "_", name.lower())
        return re.search(rf"(^|_)({words})(_|$)", spaced) is not None

    if "cash_flows" in known and names(_FLOWS, key):
        return "Money that is paid in goes under cash_flows, and what is taken out is spending."
    for words, missing in _UNMODELLED.items():
        if names(words, key) and not any(names(words, name) for name in known):
            return f"samegrid does not model {missing}."
    return None
