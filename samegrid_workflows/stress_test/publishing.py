"""Where stress and model risk put their results: a JSON file, the reports and W&B."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.jobs import ranks
from samegrid.runs.folder import RunFolder, unused_path
from samegrid.runs.frozen import FrozenRun
from samegrid_workflows.setup.targets import removed_if_empty
from verify.certificate import CertificateRecord
from verify.estimation.draws import StressTest
from verify.estimation.model_risk import ModelRisk
from verify.estimation.result import FILE_NAME, StressResult
from verify.estimation.saved_draws import SavedDraws
from verify.policies.files import PolicyFile
from verify.report.publishing import write_report
from verify.tracking import Tracker


def default_folder(run: Path, policy: PolicyFile | None) -> Path:
    """The run folder's own stress.json is always about its own policy."""
    if policy is None:
        return run
    name, comma, rule = policy.name.rpartition(", ")
    name = re.sub(r"[^\w-]+", "_", f"{name[:100]} {rule[:100]}" if comma else rule[:100])
    return run / "audits" / f"{name}-stress"


@contextmanager
def claimed_folder(
    run: FrozenRun, policy: PolicyFile | None, out: Path | None
) -> Iterator[RunFolder | None]:
    """Lock the folder for a policy's results. The run's own stands for ``default_folder``."""
    if out is None:
        yield None
        return
    in_run = run.folder is not None and out.resolve() == run.folder.resolve()
    target = RunFolder(default_folder(out, policy) if in_run else out)
    with ExitStack() as held:

        def claim() -> None:
            held.enter_context(removed_if_empty(target))
            held.enter_context(target.locked())

        ranks.on_first(claim)
        yield target


def write_beside_run(
    path: Path, result: StressResult | ModelRisk, run: FrozenRun, policy: PolicyFile | None
) -> tuple[Path, ...]:
    """Keeps an earlier file. Returns ``path``, and then the reports that were rewritten."""
    content = result.to_json()
    if path.exists() and (earlier := path.read_bytes()) != content.encode():
        write_atomically(unused_path(path.parent / "audits" / "earlier") / path.name, earlier)
    write_atomically(path, content)
    if run.folder is None or path.parent.resolve() != default_folder(run.folder, policy).resolve():
        return (path,)
    if isinstance(result, StressResult) and not result.is_for_reports:
        return (path,)
    return path, *_rewrite_reports(RunFolder(run.folder), run, policy, result)


def publish(
    test: StressTest, result: StressResult, saved: SavedDraws, tracker: Tracker
) -> tuple[Path, ...]:
    written = write_beside_run(saved.root / FILE_NAME, result, test.run, test.policy)
    saved.clear(len(result.draws))
    _log(tracker, result, written[0])
    return written


def _rewrite_reports(
    source: RunFolder, run: FrozenRun, policy: PolicyFile | None, result: StressResult | ModelRisk
) -> Iterator[Path]:
    """The pages of this policy's certificates now show the result."""
    title = source.root.resolve().name
    for page in (source.report, *sorted(source.root.glob("audits/*/report.html"))):
        folder = RunFolder(page.parent)
        if not page.exists() or re.fullmatch(r"earlier(-\d+)?", folder.root.name):
            continue
        with suppress(InputError):  # a page whose certificate is gone stays as it is
            if result.is_about(certificate := CertificateRecord.read(folder.certificate)):
                write_report(certificate, run, policy, source, folder, title)
                yield page


def run_title(run: FrozenRun) -> str:
    return run.folder.resolve().name if run.folder else "run"


def _log(tracker: Tracker, result: StressResult, path: Path) -> None:
    figures: dict[str, Any] = {"stress/draws": len(result.draws)}
    for name, loss in {"policy": result.loss_bp_per_year, **result.baselines}.items():
        figures |= {
            f"stress/{name}/median_lower": loss.median.lower,
            f"stress/{name}/median_upper": loss.median.upper,
            f"stress/{name}/at_most": loss.at_most,
        }
    if (percent := result.loss_percent) is not None:
        figures["stress/policy/at_most_percent"] = percent.at_most
    tracker.log_summary(figures | {"stress/share": result.loss_bp_per_year.share})
    rows = [
        [draw.index, name, loss.lower, loss.upper]
        for draw in result.draws
        for name, loss in {"policy": draw.loss_bp_per_year, **draw.baselines}.items()
    ]
    tracker.log_table("stress_draws", ["draw", "policy", "loss_bp_lower", "loss_bp_upper"], rows)
    tracker.log_artifact("stress", path.parent, [path])
