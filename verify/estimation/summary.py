"""A stress test in words, for the terminal and the report. Bounds are rounded outward."""

from samegrid.files.tables import text_table
from verify.baselines.policies import LABELS
from verify.certificate import Bracket
from verify.estimation.caveats import calibration_note, shortfall_warning, what_if
from verify.estimation.result import Statement, StressResult
from verify.outward import downward, upward

_SMALLEST_BP, _MOST_ROWS = 0.01, 12


def headline(result: StressResult) -> str:
    """The median and the distribution-free statement, in two sentences."""
    own = result.loss_bp_per_year
    median = f"The median loss in {len(result.draws)} plausible markets is {span(own.median)} bp"
    if own.at_most is None:
        return f"{median} a year. These draws give no bound for most markets."
    return (
        f"{median} a year. With {100 * result.confidence:g}% confidence, in {own.share:.0%} of "
        f"plausible markets it loses at most {_ceiling(own.at_most)} bp a year."
    )


def span(bracket: Bracket) -> str:
    lower = downward(bracket.lower, 3) if (bracket.lower or 0) >= _SMALLEST_BP else "0"  # type: ignore[arg-type]
    return f"{lower} or more" if bracket.upper is None else f"{lower} to {_ceiling(bracket.upper)}"


def summary(result: StressResult, title: str) -> str:
    name = result.provenance["policy"]
    policy = "the trained policy" if name == "trained" else name
    label = what_if(result)
    parts = [
        f"{title}: {policy} under estimation error{label and f'; {label}'}\n{headline(result)}",
        shortfall_warning(result.calibration, result.estimation),
        _losses(result, policy),
        _weights(result),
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

    own = result.loss_bp_per_year
    header = ["loss, bp a year", "median of draws", "median of all markets"]
    return _table(
        [*header, f"in {own.share:.0%} at most"],
        row(policy, own),
        *(row(LABELS.get(name, name), loss) for name, loss in result.baselines.items()),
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


def _shares(title: str, shares: dict[str, float]) -> str:
    order = sorted((name for name in shares if shares[name] > 0), key=lambda name: -shares[name])
    listed = [f"{name} {shares[name]:.0%}" for name in order[:_MOST_ROWS]]
    listed += [f"and {len(order) - _MOST_ROWS} more"] * (len(order) > _MOST_ROWS)
    return f"{title}: {', '.join(listed)}." if listed else ""


def _ceiling(value: float) -> str:
    return f"{_SMALLEST_BP:g}" if value <= _SMALLEST_BP else upward(value, 3)


def _table(*rows: list[str]) -> str:
    return text_table(rows[0], rows[1:], right=True)
