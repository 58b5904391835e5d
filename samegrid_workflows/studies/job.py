"""Running a study, from the command line or from Python."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from samegrid.files import arguments
from samegrid.files.storage import strict_json
from samegrid.files.tables import text_table
from samegrid.jobs import ranks
from samegrid.runs.folder import RunFolder
from samegrid_workflows.result import JobResult
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.studies.context import Row, StudyContext, header_and_cells
from samegrid_workflows.studies.plan import MODULES, StudyPlan


@dataclass(frozen=True, repr=False)
class StudyResult(JobResult):
    """A study's main tables, as lists of rows, and whether the claims that it tests hold."""

    holds: bool
    tables: dict[str, list[Row]]
    folder: Path
    written: list[Path]

    def summary(self) -> str:
        tables = [
            f"{name}\n{text_table(*header_and_cells(rows))}" for name, rows in self.tables.items()
        ]
        files = ", ".join(path.name for path in self.written)
        return "\n\n".join([*tables, f"Written to {self.folder}: {files}"])

    def to_json(self) -> str:
        return strict_json({"holds": self.holds, "tables": self.tables})


def study(
    name: str, overrides: Sequence[str] = (), folder: str | Path | None = None
) -> StudyResult:
    """Run or resume a study, as ``samegrid study``.

    Args:
        name: Such as ``merton`` or ``coverage``.
        overrides: As on the command line, such as ``["budget=paper"]``. W&B is off by default.
        folder: For its runs, tables and figures; ``studies/NAME`` by default.

    >>> sizes = ["study.cases=[one_asset]", "study.histories=2"]
    >>> study("stress", sizes).tables["stress"][0]["histories"]
    2
    """
    plan = StudyPlan.of(name, ["wandb.mode=off", *arguments.list_of(overrides, str, "overrides")])
    target = plan.folder(None if folder is None else arguments.path(folder, "folder"))
    with ExitStack() as held:
        return run_study(plan, target, held)


def run_study(plan: StudyPlan, folder: RunFolder, held: ExitStack) -> StudyResult:
    """``held`` gets the folder's lock and the W&B run, so the caller can print before they end."""
    ranks.on_first(lambda: held.enter_context(folder.locked()))
    ranks.on_first(lambda: plan.record(folder))
    config = plan.paper.grouped(f"study-{plan.name}", plan.sizes)
    tracker = held.enter_context(tracked(config, folder, "study"))
    context = StudyContext(plan, folder.root, tracker)
    holds = import_module(f"samegrid_workflows.studies.{MODULES[plan.name]}").run(context)
    if not ranks.rank():
        tracker.log_artifact("study", folder.root, context.written)
    return StudyResult(bool(holds), context.main_tables, folder.root, context.written)
