"""Finished draws on disk, from which an interrupted stress test resumes."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from verify.estimation.result import FILE_NAME, Draw, StressResult


@dataclass(frozen=True)
class KeptDraws:
    """The finished draws of one stress test. Another test's are never mistaken for them."""

    root: Path
    provenance: dict[str, Any]

    @property
    def folder(self) -> Path:
        digest = hashlib.sha256(json.dumps(self.provenance, sort_keys=True).encode()).hexdigest()
        return self.root / f"stress-{digest[:12]}.unfinished"

    def read(self, *, published_too: bool) -> dict[int, Draw]:
        """A damaged draw is left out, and so made again."""
        draws = []
        with suppress(InputError):
            earlier = StressResult.read(self.root / FILE_NAME)
            if published_too and earlier.provenance == self.provenance:
                draws += earlier.draws
        for path in self.folder.glob("*.json"):
            with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
                draws.append(Draw.of(json.loads(path.read_text("utf-8"))))
        return {draw.index: draw for draw in draws}

    def keep(self, draw: Draw) -> Draw:
        write_atomically(self.folder / f"{draw.index:05d}.json", json.dumps(asdict(draw)))
        return draw
