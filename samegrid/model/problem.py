"""A portfolio problem: a market, a feasible set, a grid and a CRRA investor."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from samegrid.errors import InputError
from samegrid.model.constraints import Polyhedron
from samegrid.model.factor_market import FactorMarket
from samegrid.model.market import Market
from samegrid.model.problem_file import check_investor, check_problem, read_problem_file
from samegrid.model.python_market import describe_market


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise ``E[X_K^(1-γ)] / (1-γ)`` over weights in ``constraints``, set on ``steps`` dates."""

    market: Market
    constraints: Polyhedron
    horizon: float
    steps: int
    risk_aversion: float
    initial_wealth: float = 1.0
    _rows: dict[torch.device, tuple[Tensor, Tensor]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        if self.constraints.matrix.shape[1] != len(self.market.assets):
            raise InputError("the constraints and the market must have the same assets.")
        self.document()

    @classmethod
    def from_document(cls, content: Any) -> "Problem":
        """A problem from the nested mapping of a problem file."""
        document = dict(check_problem(content).document)
        market = FactorMarket(document.pop("market"))
        limits = Polyhedron.from_limits(market.assets, document.pop("constraints"))
        return cls(market, limits, **document)

    @property
    def step_length(self) -> float:
        """h, in years."""
        return self.horizon / self.steps

    def time(self, step: int) -> float:
        """The date of a step, in years."""
        return step * self.horizon / self.steps

    def start(self, paths: int, device: torch.device | str = "cpu") -> Tensor:
        """The starting predictors on each of ``paths`` paths."""
        start = torch.tensor(list(self.market.start), dtype=torch.float64, device=device)
        return start.repeat(paths, 1)

    def rows_on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Γ and g as tensors."""
        if device not in self._rows:
            self._rows[device] = (
                torch.tensor(self.constraints.matrix, device=device),
                torch.tensor(self.constraints.limits, device=device),
            )
        return self._rows[device]

    def document(self) -> dict[str, Any]:
        """The problem as primitives. A market written in Python is described, not stored."""
        document = check_investor(self.horizon, self.steps, self.risk_aversion, self.initial_wealth)
        if type(self.market) is FactorMarket:
            document["market"] = self.market.document
        else:
            document["market"] = describe_market(self.market, self.horizon)
        document["constraints"] = self.constraints.document
        return document

    def warnings(self) -> list[str]:
        """What looks odd in a problem file's figures."""
        return check_problem(self.document()).warnings if type(self.market) is FactorMarket else []

    def sha256(self) -> str:
        return hashlib.sha256(json.dumps(self.document(), sort_keys=True).encode()).hexdigest()


def load_problem(path: str | Path) -> Problem:
    """Read and check a problem file."""
    content, notes = read_problem_file(Path(path))
    checked = check_problem(content)
    for note in notes + checked.warnings:
        warnings.warn(note, stacklevel=2)
    return Problem.from_document(checked.document)
