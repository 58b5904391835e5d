"""Proportional trading costs and today's holdings. Checking them needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.model.constraints import Polyhedron


@dataclass(frozen=True)
class Costs:
    proportional: tuple[float, ...]  # of the amount traded, each way, for each asset
    liquidate: bool = False  # everything is sold, at cost, at the horizon


def check_trading(
    costs: Any, holdings: Any, assets: Sequence[str], constraints: Polyhedron
) -> tuple[dict[str, Any], list[str]]:
    """Those of the ``costs`` and ``holdings`` sections that are given, as lists by asset, and
    warnings. Checking the result again changes nothing."""
    sections: dict[str, Any] = {}
    if costs is not None:
        content = asdict(costs) if isinstance(costs, Costs) else costs
        given = entries.section(content, "costs", ["proportional"], ["liquidate"])
        liquidate = str(given.get("liquidate", False)).lower()
        if liquidate not in ("true", "false"):
            raise InputError(f"costs.liquidate must be true or false; got {liquidate!r}.")
        sections["costs"] = {
            "proportional": _for_each_asset(given["proportional"], "costs.proportional", assets),
            "liquidate": liquidate == "true",
        }
    if holdings is not None:
        sections["holdings"] = _for_each_asset(holdings, "holdings", assets)
    return sections, []


def _for_each_asset(value: Any, key: str, assets: Sequence[str]) -> list[float]:
    if isinstance(value, list | tuple):
        return entries.numbers(value, key, len(assets), "asset")
    if not isinstance(value, Mapping):
        return [entries.number(value, key)] * len(assets)
    for asset in value:
        if asset not in assets:
            raise InputError(
                f"{key} names the unknown asset {asset!r}. {suggestion(str(asset), assets)}"
            )
    return [entries.number(value.get(asset, 0), f"{key}.{asset}") for asset in assets]
