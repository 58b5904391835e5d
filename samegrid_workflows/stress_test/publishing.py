"""Where a stress test's result goes: ``stress.json``, the run's reports and W&B."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.runs.folder import RunFolder, unused_path
from verify.certificate import CertificateRecord
from verify.estimation.draws import StressTest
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


def publish(
    test: StressTest, result: StressResult, saved: SavedDraws, tracker: Tracker
) -> tuple[Path, ...]:
    """Returns the path of stress.json, and then those of the reports that were rewritten."""
    path, content, run = saved.root / FILE_NAME, result.to_json(), test.run.folder
    if path.exists() and (earlier := path.read_bytes()) != content.encode():
        write_atomically(unused_path(path.parent / "audits" / "earlier") / path.name, earlier)
    write_atomically(path, content)
    saved.clear(len(result.draws))
    _log(tracker, result, path)
    beside_record = result.what_if and result.recorded_years is not None
    if beside_record or run is None:
        return (path,)
    if saved.root.resolve() != default_folder(run, test.policy).resolve():
        return (path,)
    return path, *_rewrite_reports(RunFolder(run), test, result)


def _rewrite_reports(source: RunFolder, test: StressTest, result: StressResult) -> Iterator[Path]:
    """The pages of this policy's certificates now show its estimation error."""
    title = source.root.resolve().name
    for page in (source.report, *sorted(source.root.glob("audits/*/report.html"))):
        folder = RunFolder(page.parent)
        if not page.exists() or re.fullmatch(r"earlier(-\d+)?", folder.root.name):
            continue
        with suppress(InputError):  # a page whose certificate is gone stays as it is
            if result.is_about(certificate := CertificateRecord.read(folder.certificate)):
                write_report(certificate, test.run, test.policy, source, folder, title)
                yield page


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
