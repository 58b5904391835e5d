"""Today's weights beside the certified intervals of the optimal ones."""

from dataclasses import dataclass

from samegrid.model.problem import Problem
from verify.certificate import CertificateRecord
from verify.report.axes import ChartAxis
from verify.report.labels import known

_IN_OWN_ORDER, _MOST_SHOWN = 16, 30
_VISIBLE = 5e-5  # a smaller weight prints as 0.00%


@dataclass(frozen=True)
class Holding:
    asset: str
    weight: float | None
    optimal: tuple[float, float] | None

    @property
    def size(self) -> float:
        return max(abs(value) for value in (self.weight or 0.0, *(self.optimal or ())))

    @property
    def prominence(self) -> float:
        """The larger of the policy's holding and the least that the optimum holds."""
        low, high = self.optimal or (0.0, 0.0)
        return round(max(abs(self.weight or 0.0), low, -high), 4)

    @property
    def excess(self) -> float:
        """How far the weight lies above its interval, or below it if negative; 0 within it."""
        if self.weight is None or self.optimal is None:
            return 0.0
        low, high = self.optimal
        excess = self.weight - min(max(self.weight, low), high)
        return excess if abs(excess) >= _VISIBLE else 0.0


@dataclass(frozen=True)
class Holdings:
    shown: list[Holding]
    folded: list[Holding]
    axis: ChartAxis  # in percent of a bar's width
    total: float | None

    @property
    def folded_are_empty(self) -> bool:
        return all(holding.size < _VISIBLE for holding in self.folded)


def holdings(certificate: CertificateRecord) -> Holdings:
    intervals = certificate.states[0].optimal_weights if certificate.states else {}
    rows = []
    for asset, weight in certificate.start_weights.items():
        low, high = intervals.get(asset, (None, None))
        optimal = (low, high) if known(low) and known(high) else None
        rows.append(Holding(asset, weight if known(weight) else None, optimal))
    shown = len(rows)
    if len(rows) > _IN_OWN_ORDER:
        rows.sort(key=lambda row: (row.size < _VISIBLE, -row.prominence))
        shown = min(_MOST_SHOWN, max(1, sum(row.size >= _VISIBLE for row in rows)))
    weights = [row.weight for row in rows if row.weight is not None]
    ends = [end for row in rows for end in row.optimal or ()]
    return Holdings(
        rows[:shown],
        rows[shown:],
        ChartAxis.covering([0.0, 1 / len(rows), *weights, *ends], 0, 100, margin=0.02),
        sum(weights) if len(weights) == len(rows) else None,
    )


def invested_today(certificate: CertificateRecord, problem: Problem) -> float:
    """The money of which today's weights are shares; 0 if unknown, or if trades cost some of it."""
    if (life := problem.life) is None:
        return problem.initial_wealth * (problem.initial_wealth != 1 and not problem.costs)
    saved = life.fixed_income[0] + life.wage_income[0] - (certificate.start_spending or 0.0)
    return max(0.0, problem.initial_wealth + problem.step_length * float(saved))
