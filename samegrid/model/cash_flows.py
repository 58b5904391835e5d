"""A problem file's ``cash_flows`` and ``wage`` sections, and the income that they give by date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from samegrid.errors import InputError
from samegrid.files import entries
from samegrid.model.costs import for_each_asset
from samegrid.model.timeline import Timeline, by_date, is_by_date

MAX_FLOWS = 50
MAX_SCHEDULE_DATES = 1200
MAX_WAGE_RISK = {"volatility": 0.5, "noise": 1.0}
_ROUNDING = 1e-9

Array = NDArray[np.float64]


def check_cash_flows(content: Any, timeline: Timeline) -> tuple[dict[str, Any], list[str]]:
    """The flows by name with their defaults filled in, and warnings."""
    if not isinstance(content, Mapping) or "amount" in content:
        raise InputError(
            "cash_flows must map each flow's name to its amount and dates, as in "
            "cash_flows: {pension: {amount: 20000, from: 67}}."
        )
    if len(content) > MAX_FLOWS:
        raise InputError(f"cash_flows has {len(content)} flows; the limit is {MAX_FLOWS}.")
    names = [entries.name(label, "each key of cash_flows") for label in content]
    entries.distinct(names, "cash_flows")
    flows, warnings = {}, []
    for name, entry in zip(names, content.values(), strict=True):
        flows[name] = _check_flow(entry, f"cash_flows.{name}")
        warnings += _check_flow_dates(flows[name], f"cash_flows.{name}", timeline)
    return flows, warnings


def _check_flow(content: Any, key: str) -> dict[str, Any]:
    given = entries.section(content, key, ["amount"], ["from", "until", "follows_wage"])
    flow: dict[str, Any] = {"amount": _check_amount(given["amount"], f"{key}.amount")}
    for end in ("from", "until"):
        if end in given:
            flow[end] = entries.number(given[end], f"{key}.{end}")
    flow["follows_wage"] = entries.flag(given.get("follows_wage", False), f"{key}.follows_wage")
    return flow


def _check_amount(amount: Any, key: str) -> float | dict[str, float]:
    if not is_by_date(amount):
        return entries.number(amount, key)
    schedule = by_date(amount, key, MAX_SCHEDULE_DATES)
    if not schedule:
        raise InputError(f"{key} is empty. Give money a year, or a schedule such as {{30: 50000}}.")
    if any(entries.is_absent(entry) for entry in schedule.values()):
        # YAML splits {30: 50,000} at the comma.
        raise InputError(f"{key} has a date with no amount. Write no thousands separator.")
    return {date: entries.number(entry, f"{key}.{date}") for date, entry in schedule.items()}


def _check_flow_dates(flow: dict[str, Any], key: str, timeline: Timeline) -> list[str]:
    ends = {end: flow[end] for end in ("from", "until") if end in flow}
    if not paid_steps(flow, timeline):
        window = " ".join(f"{end} {date:g}" for end, date in ends.items())
        raise InputError(
            f"{key} is never paid: it runs {window}, and no step starts in that time. "
            f"{timeline.explained()} A flow is paid on the steps with from <= date < until."
        )
    warnings = [
        f"{key}.{end} is {date:g}, outside the horizon, so it changes nothing. "
        f"{timeline.explained()}"
        for end, date in ends.items()
        if timeline.is_outside(date)
    ]
    if isinstance(flow["amount"], dict):
        dates = [float(date) for date in flow["amount"]]
        if dates[-1] < timeline.today or dates[0] > timeline.today + timeline.horizon:
            warnings.append(
                f"every date of {key}.amount is outside the horizon, so the amount never changes. "
                f"{timeline.explained()}"
            )
    return warnings


def paid_steps(flow: Mapping[str, Any], timeline: Timeline) -> range:
    first = timeline.first_step_from(flow["from"]) if "from" in flow else 0
    stop = timeline.first_step_from(flow["until"]) if "until" in flow else timeline.steps
    return range(first, stop)


def amounts_by_date(flow: Mapping[str, Any], timeline: Timeline) -> Array:
    """One flow in money a year at each date, (steps + 1,). Nothing is paid at the horizon."""
    amount, paid = flow["amount"], list(paid_steps(flow, timeline))
    if isinstance(amount, Mapping):
        dates = [float(date) for date in amount]
        amount = np.interp(timeline.dates[paid], dates, list(amount.values()))
    amounts = np.zeros(timeline.steps + 1)
    amounts[paid] = amount
    return amounts


def check_wage(
    content: Any, timeline: Timeline, assets: Sequence[str], covariance: Array
) -> tuple[dict[str, Any], list[str]]:
    """The section with its defaults filled in and its correlations by asset, and warnings."""
    given = entries.section(content, "wage", optional=[*MAX_WAGE_RISK, "correlation", "until"])
    wage: dict[str, Any] = {}
    for key, most in MAX_WAGE_RISK.items():
        wage[key] = value = entries.number(given.get(key, 0.0), f"wage.{key}")
        if not 0 <= value <= most:
            fix = f" Figures are decimals: write {value / 100:g} for {value:g}%." * (value >= 1)
            raise InputError(f"wage.{key} must be from 0 to {most:g}; got {value:g}.{fix}")
    correlation = for_each_asset(given.get("correlation", 0.0), "wage.correlation", assets)
    wage["correlation"] = dict(zip(assets, correlation, strict=True))
    _check_correlation(wage["correlation"], covariance)
    warnings = []
    if any(correlation) and not wage["volatility"]:
        warnings.append("wage.correlation changes nothing without wage.volatility.")
    if "until" in given:
        wage["until"] = until = entries.number(given["until"], "wage.until")
        if timeline.is_outside(until):
            effect = "the wage has no risk" if until < timeline.today else "it changes nothing"
            warnings.append(
                f"wage.until is {until:g}, outside the horizon, so {effect}. {timeline.explained()}"
            )
    return wage, warnings


def _check_correlation(correlation: dict[str, float], covariance: Array) -> None:
    for asset, value in correlation.items():
        if abs(value) > 1:
            raise InputError(
                f"wage.correlation must lie between -1 and 1; got {value:g} for {asset}. Figures "
                "are decimals: write 0.2 for 20%."
            )
    loadings = wage_loadings(correlation, np.linalg.cholesky(covariance))
    if (explained := loadings @ loadings) > 1 + _ROUNDING:
        raise InputError(
            f"wage.correlation cannot hold together with the assets' own correlations: returns "
            f"would explain {explained:.1%} of the wage's variance. An asset that is left out has "
            "the correlation 0. Shrink these correlations, or give similar assets similar ones."
        )


def wage_loadings(correlation: Mapping[str, float], return_loadings: np.ndarray) -> Array:
    """The loadings of the wage's standard lasting shock on the returns' independent shocks."""
    covariances = np.linalg.norm(return_loadings, axis=1) * list(correlation.values())
    return np.linalg.solve(return_loadings, covariances).astype(np.float64)


def wage_risk(wage: Mapping[str, Any], timeline: Timeline) -> tuple[Array, Array]:
    """The annual lasting volatility on each step, and the passing noise at each date."""
    volatility, noise = np.zeros(timeline.steps), np.zeros(timeline.steps + 1)
    until = wage.get("until", timeline.today + timeline.horizon)
    volatility[: timeline.first_step_from(until)] = wage.get("volatility", 0.0)
    noise[1 : timeline.first_step_after(until)] = wage.get("noise", 0.0)
    return volatility, noise


def income_by_date(
    flows: Mapping[str, Any], wage: Mapping[str, Any], timeline: Timeline
) -> tuple[Array, Array]:
    """The fixed income and the income that follows the wage. Neither is ever negative."""
    parts, gross = np.zeros((2, timeline.steps + 1)), np.zeros(timeline.steps + 1)
    for flow in flows.values():
        amounts = amounts_by_date(flow, timeline)
        parts[int(flow["follows_wage"])] += amounts
        gross += np.abs(amounts)
    volatility, noise = wage_risk(wage, timeline)
    uncertain = (np.append(0.0, volatility.cumsum()) > 0) | (noise > 0)
    # While the wage is certain, either part can pay for an outflow in the other.
    pooled = ~uncertain & (parts < 0).any(axis=0)
    parts[0, pooled], parts[1, pooled] = parts[:, pooled].sum(axis=0), 0.0
    parts[np.abs(parts) <= _ROUNDING * gross] = 0.0
    for step, part in np.argwhere(parts.T < 0)[:1]:
        reason = "An outflow can only be paid from that date's income, since wealth may run out."
        if uncertain[step] and parts[1 - part, step] > 0:
            reason += (
                " The wage can take any level, so fixed outflows need fixed income, and outflows "
                "that follow the wage need income that does."
            )
        raise InputError(
            f"cash_flows: at {timeline.name(step)} the outflows exceed the income by "
            f"{-parts[part, step]:,.6g} a year. {reason} To draw on wealth, use spending."
        )
    return parts[0], parts[1]
