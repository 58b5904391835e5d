"""What every job returns."""

from abc import ABC, abstractmethod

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
