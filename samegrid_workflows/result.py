"""What every job returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from samegrid.files.storage import write_atomically
from samegrid.files.tables import write_table
from samegrid.jobs import ranks
from verify.notebook.display import preformatted


class JobResult(ABC):
    """Prints as the command does, shows as HTML in a notebook, and turns into JSON."""

    @abstractmethod
    def summary(self) -> str:
        """What the command prints."""

    @abstractmethod
    def to_json(self) -> str:
        """The figures, as strict JSON."""

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return preformatted(self.summary())


class TableResult(JobResult):
    """A result that is also one table."""

    @abstractmethod
    def rows(self) -> tuple[Sequence[str], list[list[Any]]]:
        """The header and the unrounded rows. A withheld figure is None."""

    def table(self) -> Any:
        """The rows as a DataFrame, indexed by the first column. A withheld figure is NaN."""
        import pandas as pd

        header, rows = self.rows()
        cells = [[float("nan") if cell is None else cell for cell in row] for row in rows]
        return pd.DataFrame(cells, columns=list(header)).set_index(header[0])

    def write(self, files: Sequence[Path]) -> None:
        """``files`` are those of ``result_files``: none, or one for JSON and one for CSV."""

        def write() -> None:
            write_atomically(files[0], self.to_json())
            write_table(files[1], *self.rows())

        if files:
            ranks.on_first(write)
