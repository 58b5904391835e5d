"""What ``model_risk`` returns, and what the command prints."""

import textwrap
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from samegrid.files.remarks import printable
from samegrid.files.tables import text_table
from samegrid_workflows.result import TableResult
from verify.estimation.model_risk import MODELS, ModelRisk
from verify.report.uncertainty import model_losses


@dataclass(frozen=True, repr=False, kw_only=True)
class ModelRiskResult(ModelRisk, TableResult):
    """The fields of ``model_risk.json``, and the files that were written."""

    title: str
    written: tuple[Path, ...] = ()  # model_risk.json, then the reports that now show it

    __repr__ = TableResult.__repr__

    def summary(self) -> str:
        name = self.provenance["policy"]
        policy = "the trained policy" if name == "trained" else name
        notes = [
            f"{MODELS[model].capitalize()}: {note}"
            for model, loss in self.models.items()
            for note in filter(None, [loss.withheld, *loss.warnings])
        ]
        notes.append(
            "Each loss is against the optimum of that model, whose fit is taken as true. All hold "
            f"together with {100 * self.confidence:g}% confidence."
        )
        return "\n\n".join(
            [
                printable(f"{self.title}: {policy} under three models of {self.history}"),
                text_table(["model", "loss"], [*map(list, model_losses(self).items())]),
                *(textwrap.fill(printable(note), 100) for note in notes),
            ]
        )

    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        unit = "percent" if any(loss.loss_percent for loss in self.models.values()) else "bp"
        header = "model", f"loss_{unit}_lower", f"loss_{unit}_upper"
        return header, [[model, *astuple(loss.shown)] for model, loss in self.models.items()]
