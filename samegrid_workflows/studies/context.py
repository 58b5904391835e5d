"""What every study does: train, certify, keep finished results, and write tables and figures."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conf import bundled_problems
from lightning_modules import train
from samegrid.files.storage import strict_json, write_atomically
from samegrid.files.tables import write_table
from samegrid.jobs import ranks
from samegrid.jobs.progress import no_progress, progress_bar
from samegrid.model.problem import Problem, load_problem
from samegrid.networks.base import Policy
from samegrid.runs.frozen import FrozenRun, load_run
from samegrid_workflows.setup.config import Config
from samegrid_workflows.studies.plan import StudyPlan
from verify.audit import certify_frozen
from verify.certificate import CertificateRecord, finite_or_null
from verify.settings import Tolerance
from verify.tracking import Tracker

Row = dict[str, Any]
Item = TypeVar("Item")


def bundled(name: str) -> Problem:
    return load_problem(bundled_problems()[name])


def header_and_cells(rows: list[Row]) -> tuple[list[str], list[list[Any]]]:
    header = list(dict.fromkeys(key for row in rows for key in row))
    return header, [[row.get(key) for key in header] for row in rows]


class StudyContext:
    def __init__(self, plan: StudyPlan, root: Path, tracker: Tracker) -> None:
        self.plan, self.sizes, self.root, self.tracker = plan, plan.sizes, root, tracker
        self.written: list[Path] = []
        self.main_tables: dict[str, list[Row]] = {}

    def each(self, label: str, items: Sequence[Item]) -> Iterator[Item]:
        with progress_bar(label, len(items)) as bar:
            for item in items:
                yield item
                bar.update()

    def kept(self, key: str, compute: Callable[[], Any]) -> Any:
        """``compute()``, or its result from an earlier, interrupted study."""
        path = self._result(key)
        if not self.is_kept(key):
            with no_progress():
                result = finite_or_null(compute())
            ranks.on_first(lambda: write_atomically(path, strict_json(result)))
        return json.loads(path.read_text("utf-8"))

    def is_kept(self, key: str) -> bool:
        return ranks.on_first(self._result(key).exists)

    def _result(self, key: str) -> Path:
        return self.root / "results" / f"{key}.json"

    def trained(self, key: str, problem: Problem, config: Config) -> FrozenRun:
        with no_progress():
            train(
                problem,
                self.run_folder(key),
                config.recipe,
                config.seed,
                accelerator=config.trainer.accelerator,
            )
        return load_run(self.run_folder(key))

    def run_folder(self, key: str) -> Path:
        return self.root / "runs" / key

    def certify(
        self, run: FrozenRun, config: Config, policy: Policy | None = None, **changes: Any
    ) -> CertificateRecord:
        settings = replace(config.seeded_verify, **changes)
        certificate = certify_frozen(run, policy, settings, Tolerance(), config.trainer.accelerator)
        run.policy.cpu()  # where the reference will call it
        return certificate

    def table(self, name: str, rows: list[Row], shown: bool = True) -> None:
        if rows and shown:
            self.main_tables[name] = finite_or_null(rows)
        if not rows or ranks.rank():
            return
        header, cells = header_and_cells(rows)
        self.written.append(self.root / f"{name}.csv")
        write_table(self.written[-1], header, cells)
        self.tracker.log_table(name, header, cells)

    @contextmanager
    def figure(self, name: str, **labels: str) -> Iterator[Axes]:
        """``labels`` go to ``Axes.set``."""
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        yield axes
        axes.set(**labels)
        axes.legend(frameon=False)
        if not ranks.rank():
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=130)
            self.written.append(self.root / f"{name}.png")
            write_atomically(self.written[-1], picture.getvalue())

    def radii_figure(self, rows: list[Row], series: str) -> None:
        labels = {"xlabel": "true distance", "ylabel": "certified radius"}
        with self.figure("radii", xscale="log", yscale="log", **labels) as axes:
            rows = [row for row in rows if row["radius"] is not None]
            for value in dict.fromkeys(row[series] for row in rows):
                own = [row for row in rows if row[series] == value]
                axes.scatter(
                    [r["error"] for r in own],
                    [r["radius"] for r in own],
                    label=f"{series}: {value}",
                )
            errors = sorted(row["error"] for row in rows)
            axes.plot(errors, errors, color="grey", label="equal")
