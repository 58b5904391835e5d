"""The keys that give a problem cash flows, checked together. Checking them needs no torch."""

from collections.abc import Callable, Mapping
from typing import Any

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.cash_flows import Array, check_cash_flows, check_wage, income_by_date
from samegrid.model.constraints import FeasibleSet
from samegrid.model.leverage import require_no_leverage
from samegrid.model.mortality import check_mortality
from samegrid.model.timeline import Timeline

LIFE_KEYS = ("age", "cash_flows", "wage", "spending", "mortality")
MAX_AGE = 120.0
MAX_LIFE_STEPS = 1200
MAX_LIFE_ASSETS = 50
MAX_BEQUEST_YEARS = 1000.0
_DISCOUNTS = (0.5, 1.1)


def check_life(
    content: Mapping[str, Any],
    problem: Mapping[str, Any],
    limits: FeasibleSet,
    covariance: Callable[[], Array],
) -> tuple[dict[str, Any], list[str]]:
    """Those of ``LIFE_KEYS`` that ``content`` gives, with their defaults, and warnings.

    ``problem`` has the checked grid, wealth and market, and ``covariance()`` is that of returns
    today. Checking the result again changes nothing.
    """
    given = {key: value for key, value in content.items() if not entries.is_absent(value)}
    sections: dict[str, Any] = {}
    warnings: list[str] = []
    if "age" in given:
        sections["age"] = _check_age(given["age"])
    timeline = Timeline(problem["horizon"], problem["steps"], sections.get("age"))
    if "cash_flows" in given:
        flows, warnings = check_cash_flows(given["cash_flows"], timeline)
        sections |= {"cash_flows": flows} if flows else {}
    if "spending" in given:
        sections["spending"], notes = _check_spending(given["spending"])
        warnings += notes
    elif content.get("spending") == "":
        raise InputError(
            "spending has no value. Write spending: {} to spend with no discount and no bequest, "
            "or remove the key to judge final wealth."
        )
    elif "mortality" in given:
        raise InputError(
            "mortality needs spending. Without it only wealth at the horizon is judged, and "
            "nothing says what wealth at an earlier death is worth. Add spending, with a bequest "
            "if heirs matter, or remove mortality."
        )
    warnings += _check_change_dates(limits, timeline)
    if not sections.keys() & {"cash_flows", "spending"}:
        _check_lump_sum(given, problem["initial_wealth"])
        return sections, warnings

    assets = problem["market"]["assets"]
    _check_scope(given, timeline.steps, len(assets))
    require_no_leverage(limits, assets, "cash flows")
    if "wage" in given:
        sections["wage"], notes = check_wage(given["wage"], timeline, assets, covariance())
        warnings += notes
    if "mortality" in given:
        sections["mortality"], notes = check_mortality(given["mortality"], timeline)
        warnings += notes
    warnings += _check_money(sections, problem["initial_wealth"], timeline)
    return {key: sections[key] for key in LIFE_KEYS if key in sections}, warnings


def _check_age(content: Any) -> float:
    age = entries.number(content, "age")
    if not 0 <= age <= MAX_AGE:
        raise InputError(f"age is today's age in years, from 0 to {MAX_AGE:g}; got {age:g}.")
    return age


def _check_spending(content: Any) -> tuple[dict[str, Any], list[str]]:
    given = entries.section(content, "spending", optional=["discount", "bequest"])
    discount = entries.number(given.get("discount", 1.0), "spending.discount")
    meaning = "It is the weight of next year against this one: 0.98 for a rate of 2%."
    if not _DISCOUNTS[0] <= discount <= _DISCOUNTS[1]:
        raise InputError(
            f"spending.discount must be from {_DISCOUNTS[0]:g} to {_DISCOUNTS[1]:g}; got "
            f"{discount:g}. {meaning}"
        )
    spending: dict[str, Any] = {"discount": discount}
    if "bequest" in given:
        stated = entries.section(given["bequest"], "spending.bequest", ["years"], ["cushion"])
        years = entries.number(stated["years"], "spending.bequest.years")
        cushion = entries.number(stated.get("cushion", 0.0), "spending.bequest.cushion")
        if not 0 <= years <= MAX_BEQUEST_YEARS:
            raise InputError(
                "spending.bequest.years is how many years of spending a bequest counts as, from 0 "
                f"to {MAX_BEQUEST_YEARS:g}; got {years:g}."
            )
        if cushion < 0:
            raise InputError(f"spending.bequest.cushion must be 0 or more; got {cushion:g}.")
        if years:
            spending["bequest"] = {"years": years, "cushion": cushion}
    warning = f"spending.discount is {discount:g}, which favours later years. {meaning}"
    return spending, [warning] * (discount > 1)


def _check_lump_sum(given: Mapping[str, Any], wealth: float) -> None:
    entries.positive(wealth, "initial_wealth")
    if "wage" in given:
        raise InputError("wage moves only cash_flows with follows_wage: true. Add such a flow.")


def _check_scope(given: Mapping[str, Any], steps: int, assets: int) -> None:
    if "costs" in given:
        raise InputError(
            "costs cannot be combined with cash_flows or spending: no certificate here prices "
            "both. Remove one of them."
        )
    for name, count, most in (
        ("steps", steps, MAX_LIFE_STEPS),
        ("assets", assets, MAX_LIFE_ASSETS),
    ):
        if count > most:
            raise InputError(
                f"with cash_flows or spending the limit is {most:,} {name}; got {count:,}."
            )


def _check_change_dates(limits: FeasibleSet, timeline: Timeline) -> list[str]:
    warnings = []
    firsts = [timeline.first_step_from(date) for date, _ in limits.changes]
    for (date, _), first in zip(limits.changes, firsts, strict=True):
        key = f"constraints.changes.{date:g}"
        if first == timeline.steps:
            raise InputError(
                f"{key} never applies: the last step starts at {timeline.name(first - 1)}. "
                f"{timeline.explained()}"
            )
        if timeline.is_outside(date):
            warnings.append(f"{key} is in the past, so it applies today. {timeline.explained()}")
    return warnings


def _check_money(sections: Mapping[str, Any], wealth: float, timeline: Timeline) -> list[str]:
    """Refuse a life that starts with no money, and warn of income that seems misdescribed."""
    flows = sections.get("cash_flows", {})
    fixed, following = income_by_date(flows, sections.get("wage", {}), timeline)
    income = fixed + following
    if wealth < 0:
        raise InputError(f"initial_wealth must be 0 or more, as debt is ruled out; got {wealth:g}.")
    if wealth == 0 and income[0] == 0:
        first = f" before {timeline.name(int((income > 0).argmax()))}" if income.any() else ""
        raise InputError(
            f"there is nothing to {'live on' if 'spending' in sections else 'invest'} today: "
            f"initial_wealth is 0, and there is no income{first}. Give wealth, or income today."
        )
    warnings = []
    if wealth == 1 and income.max() > 100:
        warnings.append(
            "initial_wealth is 1, the default, and cash_flows are in money. Give today's wealth."
        )
    if "wage" in sections and not any(flow["follows_wage"] for flow in flows.values()):
        warnings.append("wage changes nothing, since no cash flow has follows_wage: true.")
    return warnings
