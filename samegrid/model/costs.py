"""Proportional trading costs and today's holdings. Checking them needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.constraints import FeasibleSet
from samegrid.model.leverage import require_no_leverage

MAX_COST = 0.1
MAX_DISCOUNT = 0.5  # on a sale
RATE_KEYS = ("proportional", "buy", "sell")
FREE_FIRST_TRADE = "holdings change nothing without costs: the first trade is free."
_UNUSUAL_COST = 0.03
_ROUNDING = 1e-9
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Costs:
    """Shares of the amount traded, for each asset: ``proportional``, or ``buy`` and ``sell``."""

    proportional: tuple[float, ...] | None = None  # each way
    liquidate: bool = False  # everything is sold, at cost, at the horizon
    buy: tuple[float, ...] | None = None
    sell: tuple[float, ...] | None = None

    @classmethod
    def of(cls, section: Mapping[str, Any]) -> "Costs":
        """From a checked ``costs`` section."""
        rates = {key: tuple(section[key]) for key in RATE_KEYS if key in section}
        return cls(liquidate=section["liquidate"], **rates)

    @property
    def buying(self) -> tuple[float, ...]:
        """What a purchase costs, however it was stated."""
        return self.buy or self.proportional or ()

    @property
    def selling(self) -> tuple[float, ...]:
        return self.sell or self.proportional or ()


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
        else:
            require_solvent(Costs.of(sections["costs"]), sections["holdings"])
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


def require_solvent(costs: Costs, holdings: Sequence[float]) -> None:
    """Only holdings that are short, beside a deep discount on the rest, can fail this."""
    sides = zip(holdings, costs.buying, costs.selling, strict=True)
    if (closing := sum(max(sell * held, -buy * held) for held, buy, sell in sides)) >= 1:
        raise InputError(
            f"closing the holdings would cost {closing:.3g} times the wealth, which leaves "
            "nothing. Check the short positions and costs.sell."
        )


def _check_costs(costs: Any, assets: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    content = asdict(costs) if isinstance(costs, Costs) else costs
    given = entries.section(content, "costs", [], [*RATE_KEYS, "liquidate"])
    liquidate = _TRUTH.get(str(given.get("liquidate", False)).strip().lower())
    if liquidate is None:
        raise InputError(
            f"costs.liquidate must be true or false; got {entries.describe(given['liquidate'])}."
        )
    sides = ["buy", "sell"] if given.keys() & {"buy", "sell"} else ["proportional"]
    if "proportional" not in given and (absent := [side for side in sides if side not in given]):
        raise InputError(
            f"costs.{absent[0]} is missing. Give costs.proportional for both sides of a trade, or "
            "costs.buy and costs.sell."
        )
    warnings: list[str] = []
    stated = {key: _rates(given[key], key, assets, warnings) for key in RATE_KEYS if key in given}
    section: dict[str, Any] = {}
    for side in sides:  # `proportional` serves wherever a side says nothing
        rates = stated.get("proportional", {}) | stated.get(side, {})
        section[side] = [rates.get(asset, 0.0) for asset in assets]
        if free := [asset for asset in assets if asset not in rates]:
            shown = ", ".join(free[:5]) + ", ..." * (len(free) > 5)
            warnings.append(f"costs.{side} leaves out {shown}: trading there is taken as free.")
    if len(stated) == 3 and len(stated["buy"]) == len(stated["sell"]) == len(assets):
        warnings.append("costs.proportional is not used: costs.buy and costs.sell replace it.")
    if content.get("liquidate") == "":
        warnings.append("costs.liquidate has no value, so nothing is sold at the horizon.")
    return section | {"liquidate": liquidate}, warnings


def _rates(stated: Any, side: str, assets: Sequence[str], warnings: list[str]) -> dict[str, float]:
    """By asset, without those that a mapping leaves out."""
    rates = for_each_asset(stated, f"costs.{side}", assets)
    keys = [f"costs.{side}" + f" of {asset}" * (len(set(rates)) > 1) for asset in assets]
    for key, rate in zip(keys, rates, strict=True):
        if rate < 0:
            raise InputError(f"{key} is {rate:g}, and a cost cannot be negative.")
        if rate > MAX_DISCOUNT or (rate >= MAX_COST and side != "sell"):
            limit = f"at most {MAX_DISCOUNT:g}" if side == "sell" else f"below {MAX_COST:g}"
            deep = f" A discount on a sale, up to {MAX_DISCOUNT:g}, goes under costs.sell."
            raise InputError(
                f"{key} is {rate:g}, and must be {limit}. It is a share of the amount traded: "
                f"write {rate / 1e4:g} for {rate:g} basis points, or {rate / 100:g} for {rate:g}%."
                + deep
                * (rate <= MAX_DISCOUNT)
            )
    if (rate := max(rates)) > _UNUSUAL_COST:
        warnings.append(
            f"{keys[rates.index(rate)]} is {rate:g}, so a trade costs {rate:.1%} of its amount. "
            f"If {rate:g}% was meant, write {rate / 100:g}."
        )
    named = stated.keys() if hasattr(stated, "keys") else assets
    return {asset: rate for asset, rate in zip(assets, rates, strict=True) if asset in named}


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
