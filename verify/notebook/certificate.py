"""A certificate in Python: as text, tables, HTML and the report. Their libraries load on use."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from samegrid.files import arguments
from samegrid.files.storage import write_atomically
from verify.certificate import CertificateRecord

if TYPE_CHECKING:
    import pandas as pd

    from samegrid.runs.frozen import FrozenRun
    from verify.notebook.display import Page
    from verify.report.uncertainty import Uncertainty


@dataclass
class CertificateContext:
    """Where a certificate came from. It is no part of its JSON or its equality."""

    title: str = "run"
    uncertainty: "Uncertainty | None" = None
    page: str | Callable[[], str] | None = None  # the report, or how to draw it
    source: Path | None = None  # the file that it was read from

    def drawn(self) -> str | None:
        self.page = self.page() if callable(self.page) else self.page
        return self.page

    def __getstate__(self) -> dict[str, Any]:
        self.drawn()  # a function cannot be pickled
        return vars(self)


class Certificate(CertificateRecord):
    """What ``certify`` proved. Its fields are the keys of ``certificate.json``.

    It prints as the terminal's summary, and shows as HTML in a notebook.

    >>> import lightning_modules, samegrid, verify
    >>> run = lightning_modules.train(samegrid.load_problem("merton"))
    >>> certificate = verify.certify(run, settings={"paths": 4096, "states": 1})
    >>> certificate.weights().columns.tolist()
    ['policy', 'optimal_lower', 'optimal_upper', 'radius']
    >>> certificate.save("certificate.json")
    >>> Certificate.read("certificate.json") == certificate
    True
    """

    _context = CertificateContext()

    @classmethod
    def of(cls, record: CertificateRecord, context: CertificateContext) -> Self:
        certificate = cls(**{entry.name: getattr(record, entry.name) for entry in fields(record)})
        certificate._context = context
        return certificate

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Open a ``certificate.json`` of this or any earlier format."""
        record, source = CertificateRecord.read(path), Path(path).expanduser().resolve()
        return cls.of(record, CertificateContext(source.parent.name, source=source))

    def __repr__(self) -> str:
        from verify.report.losses import LossWording
        from verify.report.summary import summary

        warnings = [f"Warning: {warning}" for warning in LossWording.of(self).other_warnings]
        return "\n".join([summary(self, self._context.title, self._context.uncertainty), *warnings])

    def _repr_html_(self) -> str:
        from verify.notebook.display import overview

        return overview(self, self._context.title, self._context.uncertainty)

    def weights(self, state: int = 0) -> "pd.DataFrame":
        """By asset: today's ``policy``, ``optimal_lower`` and ``optimal_upper``, and ``radius``.

        ``state`` picks another of ``audited_states()``, where only the optimum is known. What
        is withheld or not audited is NaN.
        """
        from verify.notebook import frames

        return frames.weights(self, state)

    def limits(self, state: int = 0) -> "pd.DataFrame":
        """By limit: the ``verdict`` and ``multiplier_lower`` (an annual premium) today, or at
        another of ``audited_states()``; then how many audited states have each verdict."""
        from verify.notebook import frames

        return frames.limits(self, state)

    def ledger(self) -> "pd.DataFrame":
        """By limit, with a column for each date in years: its estimated part of the residual.

        With costs, each asset also has a row ``NAME.trades``. With cash flows the rows
        ``spending``, ``bequest`` and ``borrowing`` hold the rest, and the columns are ages if the
        problem has one.
        """
        from verify.notebook import frames

        return frames.ledger(self)

    def audited_states(self) -> "pd.DataFrame":
        """The ``step`` and the predictors of each audited state. State 0 is today."""
        from verify.notebook import frames

        return frames.audited_states(self)

    def losses(self) -> "pd.DataFrame":
        """``lower`` and ``upper`` for this policy and each baseline: in basis points a year, or
        with cash flows in percent."""
        from verify.notebook import frames

        return frames.losses(self)

    def report(self, run: "FrozenRun | str | Path | None" = None) -> "Page":
        """The report, for a notebook to show; its text is ``.html``.

        Only a certificate that was read from a file outside its run folder needs ``run``.
        """
        from verify.notebook.display import Page
        from verify.report.reopening import redraw_report

        context = self._context
        return Page(context.drawn() or redraw_report(self, run, context.source, context.title))

    def plot(self, part: str = "weights") -> "Page":
        """One part of the report: ``weights``, ``policy``, ``ledger``, ``outlook`` and so on."""
        return self.report().section(part)

    def save_report(self, path: str | Path, run: "FrozenRun | str | Path | None" = None) -> None:
        """Write the report as one self-contained HTML file."""
        write_atomically(arguments.path(path, "path"), self.report(run).html)

    def save(self, path: str | Path) -> None:
        """Write the JSON that ``Certificate.read`` opens."""
        write_atomically(arguments.path(path, "path"), self.to_json())
