"""Where things are in a run folder."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import yaml

from samegrid.errors import InputError
from samegrid.files.settings import build
from samegrid.files.storage import write_atomically
from samegrid.files.text import read_text
from samegrid.jobs.console import warn
from samegrid.model.problem_file import check_problem, without_estimation
from samegrid.runs.differences import first_difference, problem_difference
from samegrid.runs.lock import LOCK_NAME, locked
from samegrid.runs.recipe import Recipe

_IDENTITY = ("origin", "seed", "recipe", "network")
_held: set[tuple[int, Path]] = set()


@dataclass(frozen=True)
class RunFolder:
    root: Path

    @property
    def config(self) -> Path:
        return self.root / "config.yaml"

    @property
    def problem(self) -> Path:
        return self.root / "problem.yaml"

    @property
    def curves(self) -> Path:
        return self.root / "curves.json"

    @property
    def certificate(self) -> Path:
        return self.root / "certificate.json"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    def frozen(self, role: str) -> Path:
        """The selected ``dual`` or ``policy``."""
        return self.root / "checkpoints" / f"{role}.pt"

    def snapshot(self, role: str, step: int) -> Path:
        return self.root / "checkpoints" / "history" / f"{role}-{step:07d}.pt"

    def snapshots(self, role: str) -> list[Path]:
        return sorted(self.snapshot(role, 0).parent.glob(f"{role}-*.pt"))

    def progress(self, role: str) -> Path:
        """The optimiser's state, kept only until the stage is finished."""
        return self.root / "checkpoints" / f"{role}-progress.pt"

    def read_config(self) -> dict[str, Any]:
        """The stored config as plain data: nothing in it is interpolated or instantiated."""
        return self._read(self.config)

    def read_problem(self) -> dict[str, Any]:
        """The stored problem as plain data."""
        return self._read(self.problem)

    def read_curves(self) -> dict[str, Any]:
        """Empty if they are absent or damaged, since no result depends on them."""
        try:
            curves = json.loads(self.curves.read_text("utf-8"))
        except (OSError, ValueError):
            return {}
        return curves if isinstance(curves, dict) else {}

    def claim(self, problem: dict[str, Any], config: dict[str, Any]) -> None:
        """Record what this folder trains, or refuse if it already trains something else."""
        pairs: list[tuple[Any, Any, str]] = []
        if self.problem.exists():
            stored = without_estimation(self.read_problem())
            pairs.append((stored, without_estimation(problem), "problem"))
        if self.config.exists():
            stored = self.read_config()
            # A setting newer than the folder had its default there.
            stored["recipe"] = asdict(build(Recipe, stored.get("recipe") or {}, "recipe"))
            pairs += [(stored.get(key), config.get(key), key) for key in _IDENTITY]
        for before, now, key in pairs:
            if difference := first_difference(before, now, key):
                raise InputError(
                    f"{self.root} holds another run: {difference}. Repeat the original command, "
                    "or choose another --out."
                )
        for path, content in ((self.problem, problem), (self.config, config)):
            if not path.exists():
                write_atomically(path, as_yaml(content))

    def check_free_for_training(self) -> None:
        """Refuse a folder that holds anything but a run, finished or not."""
        contents = set(self.contents())
        own = {self.problem}
        if self.frozen("dual").exists():
            own |= {self.frozen("dual").parent, self.curves, self.certificate, self.report}
            own |= {self.root / name for name in ("stress.json", "model_risk.json")}
            own |= {self.root / "audits", self.root / "wandb"}
        is_run = self.config in contents and (self.problem in contents or len(own) > 1)
        if not is_run and (others := contents - own):
            raise InputError(
                f"{self.root} is not a run folder, and holds other files, such as "
                f"{min(others).name}. They are never overwritten. Choose a new or empty folder."
            )

    def check_unedited(self, trained: dict[str, Any]) -> None:
        """Refuse a ``problem.yaml`` that differs from ``trained``, the checkpoints' problem."""
        # Parsing a large problem takes many seconds, and the text seldom differs.
        if not self.problem.exists() or read_text(self.problem, 64)[0] == as_yaml(trained):
            return
        stored = self.read_problem()
        if problem_difference(trained, stored):
            with suppress(InputError):  # the same problem may be spelled in another way
                stored = check_problem(stored).document
        # A market in Python is described by its values, which may round differently here.
        tolerance = 1e-7 if "python" in trained["market"] else 0.0
        sides = "in the checkpoints", "in the file"
        if difference := problem_difference(trained, stored, "", tolerance, sides):
            raise InputError(
                f"{self.problem} was edited after training: {difference}. Undo the edit, or train "
                f"the new problem: samegrid run {self.problem} --out NEW."
            )
        # A record without checksums gets them when it is loaded.
        before, now = trained.get("estimation"), stored.get("estimation")
        if isinstance(before, dict) and isinstance(now, dict) and "checksums" not in now:
            before = {key: value for key, value in before.items() if key != "checksums"}
        if first_difference(before, now):
            edit = f"the estimation record in {self.problem} was edited after training."
            warn([f"{edit} Only `samegrid stress` reads it there."])

    def contents(self) -> list[Path]:
        """What is there, apart from the lock and half-written files."""
        if not self.root.is_dir():
            return [self.root] if self.root.exists() else []
        entries = [path for path in self.root.iterdir() if not path.name.startswith(LOCK_NAME)]
        return [path for path in entries if not path.name.endswith(".partial")]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out."""
        with locked(self.root):
            _held.add(holder := self._holder())
            try:
                yield
            finally:
                _held.discard(holder)

    def is_locked_here(self) -> bool:
        """Whether the lock is this very thread's, as when a command calls ``train``."""
        return self._holder() in _held

    def _holder(self) -> tuple[int, Path]:
        return threading.get_ident(), self.root.resolve()

    def _read(self, path: Path) -> dict[str, Any]:
        if not path.is_file():
            raise InputError(f"{self.root} is not a run folder: it has no {path.name}.")
        try:
            content = yaml.safe_load(read_text(path, 64)[0])
        except (yaml.YAMLError, RecursionError):
            content = None
        if not isinstance(content, dict):
            raise InputError(f"{path} is damaged: it must be a plain YAML mapping.")
        return content


def as_yaml(content: dict[str, Any]) -> str:
    return yaml.dump(
        json.loads(json.dumps(content)),
        Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )


def unused_path(path: Path) -> Path:
    """``path``, or the first of ``path-2``, ``path-3``... that does not exist."""
    candidate, number = path, 1
    while candidate.exists():
        number += 1
        candidate = path.with_name(f"{path.name}-{number}")
    return candidate
