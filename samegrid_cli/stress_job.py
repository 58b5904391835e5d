"""The work of ``samegrid stress``: draws shared among ranks, kept as they finish, and published."""

import argparse
import hashlib
import json
import re
import shutil
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lightning_modules.retraining import retrain
from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.files.user_code import names_code
from samegrid.jobs import ranks
from samegrid.runs.folder import RunFolder, unused_path
from samegrid.runs.frozen import load_run
from samegrid_cli.config import Config
from samegrid_cli.process import warn
from samegrid_cli.targets import removed_if_empty
from samegrid_cli.tracked import tracked
from verify.estimation.conclusions import conclude, provenance
from verify.estimation.draws import StressTest
from verify.estimation.result import FILE_NAME, Draw, StressResult
from verify.estimation.summary import summary
from verify.policies.files import load_policy_file
from verify.tracking import Tracker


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


def stress_run(
    source: RunFolder,
    estimation: dict[str, Any],
    config: Config,
    arguments: argparse.Namespace,
    held: ExitStack,
) -> None:
    run = load_run(source.root)
    policy = load_policy_file(arguments.policy, run.problem) if arguments.policy else None
    test = StressTest(
        run, policy, estimation, config.seeded_verify, retrain, config.trainer.accelerator
    )
    target = ranks.on_first(lambda: _target(source, arguments, held))
    kept = KeptDraws(target.root, provenance(test))
    # What a Python file imports may have changed since, with no change in its hash.
    unchanged = not names_code(arguments.policy or "")
    draws = ranks.on_first(lambda: kept.read(published_too=unchanged))
    missing = [index for index in range(arguments.draws) if index not in draws]
    with ExitStack() as jobs:
        made = ranks.shared_map(lambda index: kept.keep(test.draw(index)), missing, "markets")
        draws |= {draw.index: draw for draw in made}
        result = conclude(test, [draws[index] for index in range(arguments.draws)])
        tracker = jobs.enter_context(tracked(config, target, "stress", run.problem.document()))

        def publish() -> None:
            path = target.root / FILE_NAME
            _replace(path, result.to_json())
            if max(draws) < arguments.draws:
                shutil.rmtree(kept.folder, ignore_errors=True)
            _log(tracker, result, path)
            warn(result.warnings)
            print(summary(result, source.root.resolve().name))
            print(f"\nWritten to {target.root}: {FILE_NAME}", flush=True)
            jobs.close()

        ranks.on_first(publish)


def _target(source: RunFolder, arguments: argparse.Namespace, held: ExitStack) -> RunFolder:
    """The run folder's own stress.json is always about its own policy."""
    root = arguments.out
    if root is None or root.resolve() == source.root.resolve():
        root = source.root
        if arguments.policy:
            name = re.sub(r"[^\w-]+", "_", Path(arguments.policy).name)
            root = source.root / "audits" / f"{name[:100]}-stress"
    target = RunFolder(root)
    held.enter_context(removed_if_empty(target))
    held.enter_context(target.locked())
    return target


def _replace(path: Path, content: str) -> None:
    if path.exists() and (earlier := path.read_bytes()) != content.encode():
        write_atomically(unused_path(path.parent / "audits" / "earlier") / path.name, earlier)
    write_atomically(path, content)


def _log(tracker: Tracker, result: StressResult, path: Path) -> None:
    figures: dict[str, Any] = {"stress/draws": len(result.draws)}
    for name, loss in {"policy": result.loss_bp_per_year, **result.baselines}.items():
        figures |= {
            f"stress/{name}/median_lower": loss.median.lower,
            f"stress/{name}/median_upper": loss.median.upper,
            f"stress/{name}/at_most": loss.at_most,
        }
    tracker.log_summary(figures | {"stress/share": result.loss_bp_per_year.share})
    rows = [
        [draw.index, name, loss.lower, loss.upper]
        for draw in result.draws
        for name, loss in {"policy": draw.loss_bp_per_year, **draw.baselines}.items()
    ]
    tracker.log_table("stress_draws", ["draw", "policy", "loss_bp_lower", "loss_bp_upper"], rows)
    tracker.log_artifact("stress", path.parent, [path])
