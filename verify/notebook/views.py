"""A certificate in Python: as text, tables, HTML and the report. Their libraries load on use."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from samegrid.files import arguments
from samegrid.files.storage import write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from samegrid.runs.frozen import FrozenRun
    from verify.certificate import Certificate
    from verify.estimation.result import StressResult
    from verify.notebook.display import Page


@dataclass
class Context:
    """Where a certificate came from. It is no part of its JSON or its equality."""

    title: str = "run"
    stress: "StressResult | None" = None
    page: str | Callable[[], str] | None = None  # the report, or how to draw it
    source: Path | None = None  # the file that it was read from

    def drawn(self) -> str | None:
        self.page = self.page() if callable(self.page) else self.page
        return self.page

    def __getstate__(self) -> dict[str, Any]:
        self.drawn()  # a function cannot be pickled
        return vars(self)


class Views:
    """What ``Certificate`` shows."""

    _context = Context()

    @property
    def _own(self) -> "Certificate":
        return cast("Certificate", self)

    def __repr__(self) -> str:
        from verify.report.summary import summary

        warnings = [f"Warning: {warning}" for warning in self._own.warnings]
        return "\n".join([summary(self._own, self._context.title, self._context.stress), *warnings])

    def _repr_html_(self) -> str:
        from verify.notebook.display import overview

        return overview(self._own, self._context.title, self._context.stress)

    def weights(self, state: int = 0) -> "pd.DataFrame":
        """By asset: today's ``policy``, ``optimal_lower`` and ``optimal_upper``, and ``radius``.

        ``state`` picks another of ``audited_states()``, where only the optimum is known. What
        is withheld or not audited is NaN.
        """
        from verify.notebook import frames

        return frames.weights(self._own, state)

    def limits(self, state: int = 0) -> "pd.DataFrame":
        """By limit: the ``verdict`` and ``multiplier_lower`` (an annual premium) today, or at
        another of ``audited_states()``; then how many audited states have each verdict."""
        from verify.notebook import frames

        return frames.limits(self._own, state)

    def ledger(self) -> "pd.DataFrame":
        """By limit, with a column for each date in years: its estimated part of the residual.

        With costs, each asset also has a row ``NAME.trades``.
        """
        from verify.notebook import frames

        return frames.ledger(self._own)

    def audited_states(self) -> "pd.DataFrame":
        """The ``step`` and the predictors of each audited state. State 0 is today."""
        from verify.notebook import frames

        return frames.audited_states(self._own)

    def losses(self) -> "pd.DataFrame":
        """``lower`` and ``upper``, in basis points a year, for this policy and each baseline."""
        from verify.notebook import frames

        return frames.losses(self._own)

    def report(self, run: "FrozenRun | str | Path | None" = None) -> "Page":
        """The report, for a notebook to show; its text is ``.html``.

        Only a certificate that was read from a file outside its run folder needs ``run``.
        """
        from verify.notebook.display import Page
        from verify.report.reopening import redrawn

        context = self._context
        return Page(context.drawn() or redrawn(self._own, run, context.source, context.title))

    def plot(self, part: str = "weights") -> "Page":
        """One part of the report: ``weights``, ``policy``, ``ledger``, ``outlook`` and so on."""
        return self.report().section(part)

    def save_report(self, path: str | Path, run: "FrozenRun | str | Path | None" = None) -> None:
        """Write the report as one self-contained HTML file."""
        write_atomically(arguments.path(path, "path"), self.report(run).html)

    def save(self, path: str | Path) -> None:
        """Write the JSON that ``Certificate.read`` opens."""
        write_atomically(arguments.path(path, "path"), self._own.to_json())


def remember(certificate: Views, context: Context) -> None:
    vars(certificate)["_context"] = context
