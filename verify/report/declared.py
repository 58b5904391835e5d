"""What a problem declares about a life, and about regimes or scenarios, as rows of text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from samegrid.model.problem import Problem
from samegrid.model.regime_file import switching_rates
from samegrid.model.regime_market import RegimeMarket
from samegrid.model.scenario_market import ScenarioMarket
from verify.report.labels import counted, estimate, money, percent

_MOST_LISTED_AMOUNTS = 4


@dataclass(frozen=True)
class MixtureInputs:
    text: str
    tables: list[tuple[list[str], list[list[str]]]]  # each a header and its rows


def life_inputs(problem: Problem) -> list[tuple[str, str]]:
    if (life := problem.life) is None:
        return []
    rows = [("Savings today", money(problem.initial_wealth))]
    rows += [(name, _flow(problem, flow)) for name, flow in (problem.cash_flows or {}).items()]
    if life.has_wage_risk:
        lasting, passing = life.wage_volatility.max(), life.wage_noise.max()
        text = f"lasting shocks of {percent(lasting, 1)} a year"
        rows.append(("Risk in the wage", text + f"; passing ones of {passing:.1%}" * bool(passing)))
    if problem.spending is not None:
        discount, bequest = problem.spending["discount"], problem.spending.get("bequest")
        rows.append(("Patience", f"each year counts {discount:g} times the one before"))
        left = "what is left counts for nothing"
        if bequest:
            cushion = f", plus {money(life.bequest_cushion)}," * bool(life.bequest_cushion)
            left = f"what is left{cushion} counts as {life.bequest_years:g} years of spending"
        rows.append(("Bequest", left))
    if problem.mortality:
        expected = problem.step_length * life.alive.sum()
        last = f"{percent(life.alive[-2], 1)} live to {problem.timeline.name(problem.steps - 1)}"
        rows.append(
            ("Mortality", f"spending is needed for {expected:.1f} years on average; {last}")
        )
    return rows


def mixture_inputs(problem: Problem) -> MixtureInputs | None:
    if isinstance(problem.market, RegimeMarket):
        return _regimes(problem.market)
    return (
        _scenarios(problem, problem.market) if isinstance(problem.market, ScenarioMarket) else None
    )


def _flow(problem: Problem, flow: Mapping[str, Any]) -> str:
    amount, word = flow["amount"], "year" if problem.age is None else "age"
    if not isinstance(amount, Mapping):
        text = f"{money(amount)} a year"
    elif len(amount) <= _MOST_LISTED_AMOUNTS:
        text = ", ".join(f"{money(own)} a year at {word} {date}" for date, own in amount.items())
    else:
        text = f"{money(min(amount.values()))} to {money(max(amount.values()))} a year, by {word}"
    text += "".join(f", {key} {word} {flow[key]:g}" for key in ("from", "until") if key in flow)
    return text + "; it follows the wage" * bool(flow.get("follows_wage"))


def _regimes(market: RegimeMarket) -> MixtureInputs:
    leaving = -np.diagonal(switching_rates(market.document))
    chain = [
        [
            name,
            percent(market.document["start"][name], 0),
            estimate(1 / rate) if rate else "for ever",
        ]
        for name, rate in zip(market.names, leaving, strict=True)
    ]
    keys = "premium", "volatility"
    header = ["Asset", *(f"{key.title()}, {name}" for name in market.names for key in keys)]
    assets = [
        [asset, *(percent(own.document[key][index]) for own in market.regimes for key in keys)]
        for index, asset in enumerate(market.assets)
    ]
    return MixtureInputs(
        f"The market switches between {counted(len(market.names), 'regime')}. No policy sees the "
        f"regime, only its chance, judged from past returns. Cash earns "
        f"{percent(market.document['rate'])} a year, and a premium is the expected return a year "
        f"above that{', with each predictor at its mean' * bool(market.signal_count)}.",
        [(["Regime", "Chance today", "Lasts on average, years"], chain), (header, assets)],
    )


def _scenarios(problem: Problem, market: ScenarioMarket) -> MixtureInputs:
    excess, h = np.expm1(market.rows), problem.step_length
    columns = (
        np.log1p(excess.mean(0)) / h,
        market.rows.std(0) / h**0.5,
        excess.min(0),
        excess.max(0),
    )
    header = ["Asset", "Premium a year", "Volatility a year", "Worst step", "Best step"]
    rows = [[name, *map(percent, row)] for name, *row in zip(market.assets, *columns, strict=True)]
    return MixtureInputs(
        f"Each step draws one of {counted(len(excess), 'scenario')}, with equal chance, so nothing "
        f"worse than the worst of them can happen in a step. Cash earns "
        f"{percent(market.document['rate'])} a year, and these figures are returns above that.",
        [(header, rows)],
    )
