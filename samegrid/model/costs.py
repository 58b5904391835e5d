"""Proportional trading costs and today's holdings. Checking them needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.constraints import FeasibleSet
from samegrid.model.leverage import require_no_leverage

MAX_COST = 0.1
FREE_FIRST_TRADE = "holdings change nothing without costs: the first trade is free."
_UNUSUAL_COST = 0.03
_ROUNDING = 1e-9
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Costs:
    proportional: tuple[float, ...]  # of the amount traded, each way, for each asset
    liquidate: bool = False  # everything is sold, at cost, at the horizon


def check_trading(
    costs: Any, holdings: Any, assets: Sequence[str], constraints: FeasibleSet
) -> tuple[dict[str, Any], list[str]]:
    """Those of the ``costs`` and ``holdings`` sections that are given, as lists by asset, and
    warnings. Checking the result again changes nothing."""
    sections: dict[str, Any] = {}
    warnings: list[str] = []
    if costs is not None:
        sections["costs"], warnings = _check_costs(costs, assets)
        require_no_leverage(constraints, assets, "costs")
    if holdings is not None:
        sections["holdings"] = check_holdings(holdings, assets)
        if costs is None:
            warnings.append(FREE_FIRST_TRADE)
    return sections, warnings


def check_holdings(holdings: Any, assets: Sequence[str], key: str = "holdings") -> list[float]:
    """Today's weights in the order of ``assets``. They may lie outside the limits."""
    weights = for_each_asset(holdings, key, assets)
    total = sum(weights)
    if total > 1 + _ROUNDING:
        fix = "Scale them down." if total < 2 else "Write shares of wealth: 0.6 for 60%."
        raise InputError(f"{key} add up to {total:.10g}, which is more than all the wealth. {fix}")
    if (short := -sum(weight for weight in weights if weight < 0)) > 1:
        raise InputError(
            f"{key} are short by {short:g} times the wealth; the limit is 1. Write shares of "
            "wealth: -0.1 for a short position of 10%."
        )
    return weights


def _check_costs(costs: Any, assets: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    content = asdict(costs) if isinstance(costs, Costs) else costs
    given = entries.section(content, "costs", ["proportional"], ["liquidate"])
    liquidate = _TRUTH.get(str(given.get("liquidate", False)).strip().lower())
    if liquidate is None:
        raise InputError(
            f"costs.liquidate must be true or false; got {entries.describe(given['liquidate'])}."
        )
    stated = given["proportional"]
    rates = for_each_asset(stated, "costs.proportional", assets)
    warnings = []
    for asset, rate in zip(assets, rates, strict=True):
        key = "costs.proportional" + (f" of {asset}" if len(set(rates)) > 1 else "")
        if rate < 0:
            raise InputError(f"{key} is {rate:g}, and a cost cannot be negative.")
        if rate >= MAX_COST:
            raise InputError(
                f"{key} is {rate:g}, and must be below {MAX_COST:g}. It is a share of the amount "
                f"traded: write {rate / 1e4:g} for {rate:g} basis points, or {rate / 100:g} for "
                f"{rate:g}%."
            )
        if rate > _UNUSUAL_COST and rate == max(rates):
            warnings = [
                f"{key} is {rate:g}, so a trade costs {rate:.1%} of its amount. If {rate:g}% was "
                f"meant, write {rate / 100:g}."
            ]
    if isinstance(stated, Mapping) and (free := [name for name in assets if name not in stated]):
        shown = ", ".join(free[:5]) + ", ..." * (len(free) > 5)
        warnings.append(f"costs.proportional leaves out {shown}: trading there is taken as free.")
    if content.get("liquidate") == "":
        warnings.append("costs.liquidate has no value, so nothing is sold at the horizon.")
    return {"proportional": rates, "liquidate": liquidate}, warnings


def for_each_asset(value: Any, key: str, assets: Sequence[str]) -> list[float]:
    """One figure for all assets, a list in their order, or a mapping with 0 for those left out."""
    if hasattr(value, "to_dict"):  # a pandas Series
        value = value.to_dict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return entries.numbers(value, key, len(assets), "asset")
    if not isinstance(value, Mapping):
        return [entries.number(value, key)] * len(assets)
    for asset in value:
        if asset not in assets:
            cash = " Cash is what the assets leave." * (str(asset).lower() == "cash")
            raise InputError(
                f"{key} names the unknown asset {asset!r}.{cash} {suggestion(str(asset), assets)}"
            )
    return [entries.number(value.get(asset, 0), f"{key}.{asset}") for asset in assets]
