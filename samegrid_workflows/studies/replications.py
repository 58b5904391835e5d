"""Many small certificates of each case, each judged by an exact answer, and their table."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeVar

from scipy.stats import binomtest

from samegrid.errors import InputError, suggestion
from samegrid.jobs import ranks
from samegrid_workflows.studies.context import Row, StudyContext

_BATCH, _SIGNIFICANCE = 10, 0.05

Case = TypeVar("Case")


def replicate(
    study: StudyContext,
    known_cases: Sequence[str],
    build: Callable[[str], Case],
    judge: Callable[[Case, int], Row],
    unit: str,
) -> bool:
    """Whether every case holds as often as stated.

    ``judge(case, seed)`` gives ``held``, a verdict on each statement or None if it was withheld,
    and the loss's ``lower``, ``upper`` and ``true_loss`` in ``unit``.
    """
    for name in study.sizes["cases"]:
        if name not in known_cases:
            raise InputError(
                f"study.cases has the unknown case {name!r}. {suggestion(name, known_cases)}"
            )

    def outcomes_of(name: str) -> list[Row]:
        case = cache(partial(build, name))
        first, count = study.plan.default.seed + 1, study.sizes["replications"]
        offset = 2**25 * known_cases.index(name)  # or the cases would share their luck

        def batch(seeds: range) -> list[Row]:
            return [judge(case(), offset + seed) for seed in seeds]

        ends = [(first + i, first + min(i + _BATCH, count)) for i in range(0, count, _BATCH)]
        keys = {f"{name}-{start}-{stop - 1}": range(start, stop) for start, stop in ends}
        if not all(study.is_kept(key) for key in keys):
            case()  # all ranks train together, and then each takes its own seeds
        parts = ranks.shared_map(
            lambda key: study.kept(key, partial(batch, keys[key])), list(keys), name
        )
        return [outcome for part in parts for outcome in part]

    outcomes = {name: outcomes_of(name) for name in study.sizes["cases"]}
    outcomes["every case"] = [outcome for part in outcomes.values() for outcome in part]
    nominal = study.plan.default.verify.confidence
    rows = [_row(name, part, nominal, unit) for name, part in outcomes.items()]
    study.table(study.plan.name, rows)
    return all(row["p_value"] >= _SIGNIFICANCE / len(rows) for row in rows)


def _row(name: str, outcomes: list[Row], nominal: float, unit: str) -> Row:
    """A certificate that withholds everything cannot be false, so it is not counted as holding."""
    verdicts = [outcome["held"] for outcome in outcomes]
    stated = [held for held in verdicts if any(value is not None for value in held.values())]
    true = sum(False not in held.values() for held in stated)
    test = binomtest(true, len(stated), nominal, alternative="less") if stated else None
    row = {
        "case": name,
        "certificates": len(outcomes),
        "whole": sum(None not in held.values() for held in verdicts),
        "stated": len(stated),
        "held": true,
        **{f"false_{key}": sum(held[key] is False for held in verdicts) for key in verdicts[0]},
        "p_value": float(test.pvalue) if test else 1.0,
    }
    if len({outcome["true_loss"] for outcome in outcomes}) > 1:
        return row
    for side in ("lower", "upper"):
        bounds = sorted(outcome[side] for outcome in outcomes if outcome[side] is not None)
        row[f"median_{side}_{unit}"] = bounds[len(bounds) // 2] if bounds else None
    return row | {f"true_loss_{unit}": outcomes[0]["true_loss"]}
