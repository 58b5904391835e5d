"""A stress test in words, for the terminal and the report. Bounds are rounded outward."""

from samegrid.files.tables import text_table
from verify.baselines.policies import LABELS
from verify.certificate import Bracket
from verify.estimation.caveats import calibration_note, shortfall_warning, what_if
from verify.estimation.result import Statement, StressResult
from verify.outward import downward, upward

_SMALLEST, _MOST_ROWS = 0.01, 12


def headline(result: StressResult) -> str:
    """The median and the distribution-free statement, in two sentences."""
    own, unit = result.shown[0], " bp a year" if result.loss_percent is None else "%"
    median = f"The median loss in {len(result.draws)} plausible markets is {span(own.median, unit)}"
    if result.loss_percent is not None:
        median += " of lifetime spending" if result.optimal_spending else " of final wealth"
    if own.at_most is None:
        return f"{median}. These draws give no bound for most markets."
    return (
        f"{median}. With {100 * result.confidence:g}% confidence, in {own.share:.0%} of "
        f"plausible markets it loses at most {_ceiling(own.at_most)}{unit}."
    )


def span(bracket: Bracket, unit: str = "") -> str:
    lower = downward(bracket.lower, 3) if bracket.lower and bracket.lower >= _SMALLEST else "0"
    if bracket.upper is None:
        return f"{lower}{unit} or more"
    if bracket.lower == bracket.upper == 100:
        return f"100{unit}"
    return f"{lower} to {_ceiling(bracket.upper)}{unit}"


def summary(result: StressResult, title: str) -> str:
    name = result.provenance["policy"]
    policy = "the trained policy" if name == "trained" else name
    label = what_if(result)
    parts = [
        f"{title}: {policy} under estimation error{label and f'; {label}'}\n{headline(result)}",
        shortfall_warning(result.calibration, result.estimation),
        _losses(result, policy),
        _weights(result),
        _spending(result),
        _shares("Limits that bind today, by share of markets", result.binding),
        _shares("Errors that cost most, by kind", result.sensitivity),
        _shares("By estimate", dict(list(result.leading_estimates.items())[:5])),
        f"{result.method} {calibration_note(result.calibration)}".rstrip(),
    ]
    return "\n\n".join(part for part in parts if part)


def _losses(result: StressResult, policy: str) -> str:
    def row(label: str, loss: Statement) -> list[str]:
        bound = "no bound" if loss.at_most is None else _ceiling(loss.at_most)
        return [label, span(loss.median), span(loss.median_interval), bound]

    own, baselines = result.shown
    unit = "bp a year" if result.loss_percent is None else "%"
    header = [f"loss, {unit}", "median of draws", "median of all markets"]
    return _table(
        [*header, f"in {own.share:.0%} at most"],
        row(policy, own),
        *(row(LABELS.get(name, name), loss) for name, loss in baselines.items()),
    )


def _weights(result: StressResult) -> str:
    spreads = result.optimal_weights
    widest = sorted(spreads, key=lambda asset: spreads[asset].low - spreads[asset].high)
    rows = [
        [asset, *(f"{weight:z.1%}" for weight in (s.fitted, s.low, s.median, s.high))]
        for asset, s in spreads.items()
        if asset in widest[:_MOST_ROWS]
    ]
    table = _table(["optimal weight today", "as fitted", "5% point", "median", "95% point"], *rows)
    more = len(spreads) - len(rows)
    return table + f"\n{more} assets with narrower ranges are in stress.json." * (more > 0)


def _spending(result: StressResult) -> str:
    if (spread := result.optimal_spending) is None:
        return ""
    form = ",.0f" if spread.fitted >= 100 else ".3g"
    return (
        f"The best spending today is about {spread.fitted:{form}} a year as fitted, and from "
        f"{spread.low:{form}} to {spread.high:{form}} in 90% of these markets."
    )


def _shares(title: str, shares: dict[str, float]) -> str:
    order = sorted((name for name in shares if shares[name] > 0), key=lambda name: -shares[name])
    listed = [f"{name} {shares[name]:.0%}" for name in order[:_MOST_ROWS]]
    listed += [f"and {len(order) - _MOST_ROWS} more"] * (len(order) > _MOST_ROWS)
    return f"{title}: {', '.join(listed)}." if listed else ""


def _ceiling(value: float) -> str:
    return f"{_SMALLEST:g}" if value <= _SMALLEST else upward(value, 3)


def _table(*rows: list[str]) -> str:
    return text_table(rows[0], rows[1:], right=True)
