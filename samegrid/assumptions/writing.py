"""The assumed market as a commented problem file, and as a summary for the terminal."""

from typing import Any

from samegrid.assumptions.market import AssumedMarket
from samegrid.files.problem_text import (
    CONSTRAINTS,
    figure,
    figures,
    flow_yaml,
    investor,
    opening_comment,
    quoted,
)
from samegrid.files.remarks import Remarks, listing, printable

_DIGITS = 10
_ESTIMATION = """\
# To see how much errors in these figures matter, say how many years of data they are worth:
# estimation: {years: 30}
"""


def warn_of_odd_figures(market: AssumedMarket, remarks: Remarks) -> None:
    pairs = zip(market.assets, market.premium, market.volatility, strict=True)
    if odd := [name for name, premium, risk in pairs if abs(premium) > 2 * risk > 0]:
        remarks.warn(
            f"the premium of {listing(odd)} is over twice the volatility, which is implausible. "
            "Check the units and --rate, and name cash with --rate."
        )
    if market.volatility.max() < 0.025 or (market.premium < 0).all():
        remarks.warn("the figures are low for annual ones. Check their period, units and --rate.")


def problem_text(
    market: AssumedMarket, repair: bool, remarks: Remarks, record: dict[str, Any] | None = None
) -> str:
    """``record`` is the ``estimation`` section, which views bring with them."""
    opening = [
        "Written by samegrid fit from a table of assumptions.",
        "Figures are annual decimals. A certificate does not cover their errors.",
    ]
    lines = [
        *opening_comment(opening, remarks),
        investor(),
        "market:",
        f"  rate: {figure(market.rate, _DIGITS)}",
        f"  assets: [{', '.join(map(quoted, market.assets))}]",
        f"  premium: {figures(market.premium, _DIGITS)}",
        f"  volatility: {figures(market.volatility, _DIGITS)}",
        "  correlation:",
        *(f"    - {figures(row, _DIGITS)}" for row in market.correlation),
        *["  repair_correlation: true"] * repair,
    ]
    estimation = flow_yaml({"estimation": record}, _DIGITS) + "\n" if record else _ESTIMATION
    return "\n".join([*lines, CONSTRAINTS, estimation])


def summary_text(market: AssumedMarket, remarks: Remarks) -> str:
    names = [printable(name) for name in market.assets]
    width = max(len("asset"), *map(len, names))
    rows = zip(names, market.premium, market.volatility, strict=True)
    return "\n".join(
        [
            *map(printable, remarks.notes),
            "",
            f"Rate: {market.rate:.2%}",
            f"{'asset':{width}}  {'premium':>10}  {'volatility':>10}",
            *(f"{name:{width}}  {premium:10.2%}  {risk:10.2%}" for name, premium, risk in rows),
        ]
    )
