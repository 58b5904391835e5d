"""A study's sizes and its two configurations: the paper's method and the default one."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from samegrid.errors import InputError, suggestion
from samegrid.files import entries
from samegrid.files.settings import build
from samegrid.files.storage import strict_json, write_atomically
from samegrid.runs.defaults import defaults_for
from samegrid.runs.differences import first_difference
from samegrid.runs.folder import RunFolder
from samegrid.runs.recipe import Recipe
from samegrid_workflows.setup.config import Config, compose_config, compose_values
from verify.settings import Settings

MODULES = {
    "merton": "merton",
    "highdim": "highdim",
    "one_asset": "predictable",
    "two_asset": "predictable",
    "pilot": "pilot",
    "coverage": "coverage",
    "costs": "costs",
    "costs_coverage": "costs_coverage",
    "market_coverage": "market_coverage",
    "life_coverage": "life_coverage",
    "lifecycle": "lifecycle",
    "stress": "stress_calibration",
}
_BUDGETS = ("default", "paper")
# More of these adds results and changes none.
_EXTENSIBLE = ("seeds", "default_seeds", "markets", "replications", "cases", "rules", "rule_paths")


@dataclass(frozen=True)
class StudyPlan:
    name: str
    budget: str
    sizes: dict[str, Any]
    paper: Config
    default: Config
    overrides: tuple[str, ...] = ()  # those that apply to the default method

    @classmethod
    def of(cls, name: str, overrides: Sequence[str]) -> "StudyPlan":
        """``budget`` sizes the paper's method; any other override applies to both."""
        if name not in MODULES:
            raise InputError(f"there is no study called {name!r}. {suggestion(name, MODULES)}")
        chosen = [text.partition("=")[2] for text in overrides if text.startswith("budget=")]
        budget = chosen[-1] if chosen else "default"
        if budget not in _BUDGETS:
            raise InputError(
                f"there is no budget called {budget!r}. {suggestion(budget, _BUDGETS)}"
            )
        if any(text.startswith(("recipe=", "problem.")) for text in overrides):
            raise InputError("a study chooses its own problems and runs both recipes.")
        rest = [text for text in overrides if not text.startswith("budget=")]
        base = ["recipe=paper", f"budget={budget}", f"+study/{budget}={name}"]
        values, usual = compose_values([*base, *rest]), compose_values(base)["study"]
        given = entries.section(values.pop("study"), "study", list(usual))
        sizes = {key: _like(usual[key], value, f"study.{key}") for key, value in given.items()}
        shared = [text for text in rest if not text.startswith("study.") and "anchor" not in text]
        return cls(
            name, budget, sizes, build(Config, values, ""), compose_config(shared), tuple(shared)
        )

    def default_for(self, document: dict[str, Any], *overrides: str) -> Config:
        """The default method as ``samegrid run`` would size it for this problem."""
        return compose_config([*self.overrides, *overrides], defaults_for(document))

    def folder(self, root: Path | None) -> RunFolder:
        """``root`` or the default, which must be empty or hold this same study."""
        folder = RunFolder(root or Path("studies", self.name + "-paper" * (self.budget == "paper")))
        if not folder.contents():
            return folder
        try:
            stored = json.loads((folder.root / "study.json").read_text("utf-8"))
            # A setting newer than the folder had its default there.
            for arm in ("paper", "default"):
                stored[arm]["recipe"] = asdict(build(Recipe, stored[arm]["recipe"], "recipe"))
                stored[arm]["verify"] = asdict(build(Settings, stored[arm]["verify"], "verify"))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder.root} exists and is not a study's folder. Choose another --out."
            ) from None
        if difference := first_difference(stored, self._identity()):
            raise InputError(
                f"{folder.root} holds another study: {difference}. Choose another --out."
            )
        return folder

    def record(self, folder: RunFolder) -> None:
        write_atomically(folder.root / "study.json", strict_json(self._identity()))

    def _identity(self) -> dict[str, Any]:
        methods = {
            arm: {key: asdict(config)[key] for key in ("seed", "recipe", "verify")}
            for arm, config in (("paper", self.paper), ("default", self.default))
        }
        sizes = {key: value for key, value in self.sizes.items() if key not in _EXTENSIBLE}
        return {"name": self.name, "study": sizes, **methods}


def _like(usual: Any, value: Any, key: str) -> Any:
    """``value``, if it is of the kind that the study's own config has there."""
    if isinstance(usual, list):
        if not isinstance(value, list) or not value:
            raise InputError(f"{key} must be a list that is not empty, such as {usual}.")
        return [_like(usual[0], entry, key) for entry in value]
    if isinstance(usual, str):
        return entries.name(value, key)
    return (
        entries.whole_number(value, key, 1, 2**24)
        if isinstance(usual, int)
        else entries.positive(value, key)
    )
