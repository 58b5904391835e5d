"""What a limit or a cost takes: the difference between runs' optima, in basis points or money."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from samegrid.files import arguments
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid.jobs import ranks
from samegrid.jobs.console import warn
from samegrid.model.market import Market
from samegrid.runs.folder import RunFolder
from samegrid.runs.frozen import FrozenRun, as_run
from samegrid_workflows.result import TableResult
from samegrid_workflows.setup.inputs import check_compared
from samegrid_workflows.setup.targets import result_files
from samegrid_workflows.setup.unused import as_overrides, warn_of_ignored
from samegrid_workflows.setup.workload import Workload, forecasting
from verify.certificate import Bracket
from verify.comparison import Comparison, compare_optima
from verify.outward import interval
from verify.settings import Settings, run_settings

Run = FrozenRun | str | Path


class _Column(NamedTuple):
    field: str
    heading: str
    digits: int


_OF_A_LUMP_SUM = (
    _Column("optimum_bp_per_year", "optimum", 2),
    _Column("given_up_bp_per_year", "given up", 2),
)
_OF_A_LIFE = (
    _Column("optimum_money", "optimum", 2),
    _Column("given_up_money", "given up", 2),
    _Column("given_up_percent", "in percent", 3),
)


@dataclass(frozen=True, repr=False)
class CompareResult(Comparison, TableResult):
    """The fields of ``samegrid compare --json``."""

    __repr__ = TableResult.__repr__

    def summary(self) -> str:
        columns = self._columns
        rows = [
            [
                run.name,
                *(_span(getattr(run, column.field), column.digits) for column in columns),
                None if run is self.runs[0] else ", ".join(run.differs_in) or "nothing",
            ]
            for run in self.runs
        ]
        unit = "Basis points of certainty equivalent a year"
        if columns is _OF_A_LIFE:
            unit = "Sure spending a year (with no spending, sure final wealth) that is as good"
        return (
            text_table(["run", *(column.heading for column in columns), "differs in"], rows)
            + f"\n\n{unit}, given up against the first run; a negative figure is a gain.\n"
            f"All brackets hold together with {100 * self.confidence:g}% confidence. They are "
            "about the optima, not the trained policies."
        )

    def to_json(self) -> str:
        return strict_json(asdict(self))

    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        fields, empty = [column.field for column in self._columns], Bracket(None, None)
        names = [field.removesuffix("_per_year") for field in fields]
        return ["run", *(f"{name}_{end}" for name in names for end in ("lower", "upper"))], [
            [run.name, *(end for field in fields for end in astuple(getattr(run, field) or empty))]
            for run in self.runs
        ]

    @property
    def _columns(self) -> tuple[_Column, ...]:
        return _OF_A_LUMP_SUM if self.runs[0].optimum_money is None else _OF_A_LIFE


def compare(
    run: Run,
    other: Run | Sequence[Run],
    folder: str | Path | None = None,
    *,
    settings: Settings | dict[str, Any] | None = None,
    market: Market | None = None,
    accelerator: str = "auto",
) -> CompareResult:
    """What the optimum of ``other`` gives up against that of ``run``, as ``samegrid compare``.

    Args:
        run: A run, or its folder.
        other: Another, or a list of them. All must share the horizon and the preferences.
        folder: Where to write ``compare.json`` and ``compare.csv``; by default nothing is written.
        settings, market, accelerator: As for ``verify.certify``.

    >>> import dataclasses, lightning_modules, samegrid
    >>> free = samegrid.load_problem("merton")
    >>> cautious = {"min_weight": 0, "max_total": 0.1}
    >>> limits = samegrid.Polyhedron.from_limits(free.market.assets, cautious)
    >>> runs = map(lightning_modules.train, [free, dataclasses.replace(free, constraints=limits)])
    >>> compare(*runs, settings={"paths": 512}).runs[1].given_up_bp_per_year.lower > 0
    True
    """
    files, accelerator = result_files(folder, "compare"), arguments.accelerator(accelerator)
    runs = open_runs([run, *other] if isinstance(other, list | tuple) else [run, other], market)
    each = [run_settings(run.config, settings) for run in runs.values()]
    warn_of_ignored("compare", as_overrides(settings))
    result = compare_runs(runs, each, accelerator)
    result.write(files)
    return result


def open_runs(given: Sequence[Any], market: Market | None) -> dict[str, FrozenRun]:
    """By name. ``market`` is for those written in Python; if none is, it must be that of all."""
    check_compared([run.folder or id(run) if isinstance(run, FrozenRun) else run for run in given])
    in_python = [market is not None and _is_in_python(run) for run in given]
    runs = [
        as_run(run, market if needs_it or not any(in_python) else None)
        for run, needs_it in zip(given, in_python, strict=True)
    ]
    return {str(run.folder or f"run {place}"): run for place, run in enumerate(runs, 1)}


def compare_runs(
    runs: dict[str, FrozenRun], settings: Sequence[Settings], accelerator: str
) -> CompareResult:
    work = sum(
        Workload.of_brackets(run.problem.document(), own).verifying(ranks.count())
        for run, own in zip(runs.values(), settings, strict=True)
    )
    with forecasting(work):
        found = compare_optima(runs, settings, accelerator)
    warn(found.warnings)
    return CompareResult(**vars(found))


def _span(bracket: Bracket | None, digits: int) -> str | None:
    if bracket is None:
        return None
    if bracket.lower is None or bracket.upper is None:
        return "withheld"
    return " to ".join(interval(bracket.lower, bracket.upper, digits))


def _is_in_python(run: Any) -> bool:
    if not isinstance(run, str | Path):
        return False
    market = RunFolder(arguments.path(run, "run")).read_problem().get("market")
    return isinstance(market, dict) and "python" in market
