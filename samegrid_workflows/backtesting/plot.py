"""A backtest's picture: a lump sum's wealth, drawdowns and weights, or lives by start and age."""

import io
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter, PercentFormatter

from samegrid.backtest.account import Account
from samegrid.backtest.replay import ReplayedLives
from samegrid_workflows.backtesting.plan import BacktestPlan

CAVEAT = "A backtest is evidence from one history, not a certificate."
_MOST_ASSETS = 12


def plot(plan: BacktestPlan, accounts: dict[str, Account]) -> bytes:
    return _png(lambda: _figure(plan, accounts))


def plot_lives(plan: BacktestPlan, lives: dict[str, ReplayedLives]) -> bytes:
    return _png(lambda: _figure_of_lives(plan, lives))


def _png(draw: Callable[[], Figure]) -> bytes:
    """Users' names are drawn as text, never as formulas."""
    picture = io.BytesIO()
    with rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        draw().savefig(picture, format="png", dpi=120)
    return picture.getvalue()


def _figure(plan: BacktestPlan, accounts: dict[str, Account]) -> Figure:
    figure = Figure(figsize=(9, 8), layout="constrained")
    growth, falls, held = figure.subplots(3, sharex=True, height_ratios=(3, 1.5, 2))
    dates = plan.sample.ends[plan.traded.start - 1 :].to_numpy()
    lines = []
    for name, account in accounts.items():
        wealth = np.cumprod([1.0, *(1 + np.array(account.returns))])
        style = {"color": "black", "zorder": 3} if name == "trained" else {"linewidth": 1}
        lines += growth.plot(dates, np.where(wealth > 0, wealth, np.nan), **style)
        falls.plot(dates, wealth / np.maximum.accumulate(wealth) - 1, **style | {"linewidth": 1})
    for leg in plan.legs:
        growth.axvline(plan.sample.ends[leg.periods.start - 1], color="0.88", linewidth=1, zorder=0)
    growth.set(ylabel="wealth after costs", title=f"{plan.title[:60]} (grey lines are refits)")
    low, high = growth.get_ylim()
    if high > 4 * max(low, 0):
        growth.set_yscale("log")
        growth.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        growth.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        growth.yaxis.set_minor_formatter(NullFormatter())
    _legend(growth, lines, list(accounts))
    _weights(held, dates[1:], np.array(accounts["trained"].weights), plan.sample.assets)
    for axes, label in ((falls, "drawdown"), (held, "trained weights")):
        axes.set_ylabel(label)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supxlabel(CAVEAT, fontsize="medium")
    return figure


def _figure_of_lives(plan: BacktestPlan, lives: dict[str, ReplayedLives]) -> Figure:
    figure, problem = Figure(figsize=(9, 8), layout="constrained"), plan.problems[0]
    by_start, by_age = figure.subplots(2)
    spends = problem.spending is not None
    dates, lines = plan.sample.starts[plan.starts].to_numpy(), []
    for name, own in lives.items():
        style: dict = {"color": "black", "zorder": 3} if name == "trained" else {"linewidth": 1}
        (line,) = by_start.plot(dates, own.equivalent[0], marker=".", markersize=2, **style)
        amounts = own.spending if spends else own.wealth
        ages = problem.timeline.dates[: len(amounts)]
        by_age.plot(ages, np.median(amounts, axis=1), **style | {"color": line.get_color()})
        by_age.plot(ages, amounts.min(axis=1), "--", **style | {"color": line.get_color()})
        lines.append(line)
    amount = "spending a year" if spends else "wealth"
    by_start.set(title=plan.title[:60], xlabel="start", ylabel=f"sure equivalent, in {amount}")
    by_age.set(xlabel="year" if problem.age is None else "age", ylabel=amount)
    by_age.set_title("The middle start, and the lowest at each date (dashed)", fontsize="medium")
    for axes in (by_start, by_age):
        axes.set_ylim(bottom=0)
    _legend(by_start, lines, list(lives))
    figure.supxlabel(CAVEAT, fontsize="medium")
    return figure


def _weights(axes: Axes, dates: np.ndarray, weights: np.ndarray, names: list[str]) -> None:
    if len(names) > _MOST_ASSETS:
        order = np.argsort(-np.abs(weights).mean(axis=0))
        shown, rest = order[: _MOST_ASSETS - 1], order[_MOST_ASSETS - 1 :]
        weights = np.column_stack([weights[:, shown], weights[:, rest].sum(axis=1)])
        names = [*(names[index] for index in shown), f"{len(rest)} others"]
    colours = colormaps["Paired"](np.arange(1, len(names) + 1) % _MOST_ASSETS)
    areas = axes.stackplot(dates, weights.clip(min=0).T, colors=colours, linewidth=0)
    axes.stackplot(dates, weights.clip(max=0).T, colors=colours, linewidth=0)
    _legend(axes, areas, names)


def _legend(axes: Axes, handles: list, names: list[str]) -> None:
    # The space keeps a name that starts with an underscore from being hidden.
    labels = [f" {name[:24]}" for name in names]
    axes.legend(
        handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
