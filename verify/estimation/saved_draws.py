"""Finished draws on disk, from which an interrupted stress test resumes."""

import hashlib
import json
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from samegrid.files.storage import write_atomically
from samegrid.files.typed_json import DamagedEntry, typed
from verify.estimation.result import Draw, results_in


@dataclass(frozen=True)
class SavedDraws:
    """The draws of one stress test, in a folder named by a hash of all that they depend on."""

    root: Path
    provenance: dict[str, Any]

    @property
    def folder(self) -> Path:
        digest = hashlib.sha256(json.dumps(self.provenance, sort_keys=True).encode()).hexdigest()
        return self.root / f"stress-{digest[:12]}.unfinished"

    def read(self) -> dict[int, Draw]:
        """By index, with those of a finished test. A damaged draw is left out, and made again."""
        draws = []
        # Code may have changed at states that its identity does not probe.
        if "code" not in self.provenance.get("policy_sha256_covers", ()):
            same = (old for old in results_in(self.root) if old.provenance == self.provenance)
            draws += next((old.draws for old in same), [])
        for path in self.folder.glob("*.json"):
            with suppress(OSError, ValueError, KeyError, TypeError, DamagedEntry):
                draws.append(typed(Draw, json.loads(path.read_text("utf-8")), ""))
        return {draw.index: draw for draw in draws}

    def save(self, draw: Draw) -> Draw:
        write_atomically(self.folder / f"{draw.index:05d}.json", json.dumps(asdict(draw)))
        return draw

    def clear(self, count: int) -> None:
        """Remove the folder once ``count`` draws are published, unless it holds further ones."""
        if all(path.name < f"{count:05d}" for path in self.folder.glob("*.json")):
            shutil.rmtree(self.folder, ignore_errors=True)
