"""The work of ``samegrid stress``: draws shared among ranks, kept as they finish, and published."""

import argparse
import re
import shutil
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_modules.retraining import retrain
from samegrid.errors import InputError
from samegrid.files.storage import write_atomically
from samegrid.files.user_code import names_code
from samegrid.jobs import ranks
from samegrid.jobs.console import warn
from samegrid.runs.folder import RunFolder, unused_path
from samegrid.runs.frozen import load_run
from samegrid_cli.flags import rebalancing_of
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.targets import removed_if_empty
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.setup.workload import Workload
from verify.certificate import CertificateRecord
from verify.estimation.conclusions import conclude, provenance
from verify.estimation.draws import StressTest
from verify.estimation.kept import KeptDraws
from verify.estimation.result import FILE_NAME, StressResult
from verify.estimation.summary import summary
from verify.policies.files import load_policy_file
from verify.policies.guard import GuardedPolicy
from verify.report.publishing import write_report
from verify.tracking import Tracker

_MOST_PATHS = 65536  # for one bracket, which takes only as many as it needs


def stress_run(
    source: RunFolder,
    estimation: dict[str, Any],
    config: Config,
    workload: Workload,
    arguments: argparse.Namespace,
    held: ExitStack,
) -> None:
    run = load_run(source.root)
    rule = rebalancing_of(arguments)
    policy = load_policy_file(arguments.policy, run.problem, rule) if arguments.policy else None
    settings = config.seeded_verify
    if not any(word.lstrip("+").startswith("verify.paths=") for word in arguments.overrides):
        settings = replace(settings, paths=_MOST_PATHS)
    test = StressTest(run, policy, estimation, settings, retrain, config.trainer.accelerator)
    target = ranks.on_first(lambda: _target(source, arguments, held))
    kept = KeptDraws(target.root, provenance(test))
    # What a Python file imports may have changed since, with no change in its hash.
    unchanged = not names_code(arguments.policy or "")
    draws = ranks.on_first(lambda: kept.read(published_too=unchanged))
    missing = [index for index in range(arguments.draws) if index not in draws]
    with ExitStack() as jobs:
        # A user's policy may be refused, and then nothing is to be written.
        tracking = tracked(config, target, "stress", run.problem.document())
        early = jobs.enter_context(tracking) if policy is None else None
        with replace(workload, certificates=len(missing)).forecast():
            made = ranks.shared_map(lambda index: kept.keep(test.draw(index)), missing, "markets")
        draws |= {draw.index: draw for draw in made}
        result = conclude(test, [draws[index] for index in range(arguments.draws)])
        tracker = early or jobs.enter_context(tracking)

        def publish() -> None:
            path = target.root / FILE_NAME
            _write_keeping_earlier(path, result.to_json())
            if max(draws) < arguments.draws:
                shutil.rmtree(kept.folder, ignore_errors=True)
            _log(tracker, result, path)
            warn(result.warnings)
            print(summary(result, source.root.resolve().name))
            print(f"\nWritten to {target.root}: {FILE_NAME}", flush=True)
            if target == _default_target(source, arguments):
                _renew_reports(source, test, result)
            jobs.close()

        ranks.on_first(publish)


def _default_target(source: RunFolder, arguments: argparse.Namespace) -> RunFolder:
    """The run folder's own stress.json is always about its own policy."""
    if not arguments.policy:
        return source
    words = filter(None, [Path(arguments.policy).name[:100], arguments.rebalance])
    name = re.sub(r"[^\w-]+", "_", " ".join(words))
    return RunFolder(source.root / "audits" / f"{name}-stress")


def _target(source: RunFolder, arguments: argparse.Namespace, held: ExitStack) -> RunFolder:
    elsewhere = arguments.out is not None and arguments.out.resolve() != source.root.resolve()
    target = RunFolder(arguments.out) if elsewhere else _default_target(source, arguments)
    held.enter_context(removed_if_empty(target))
    held.enter_context(target.locked())
    return target


def _write_keeping_earlier(path: Path, content: str) -> None:
    if path.exists() and (earlier := path.read_bytes()) != content.encode():
        write_atomically(unused_path(path.parent / "audits" / "earlier") / path.name, earlier)
    write_atomically(path, content)


def _renew_reports(source: RunFolder, test: StressTest, result: StressResult) -> None:
    """The pages of this policy's certificates now show its estimation error."""
    problem, title = test.run.problem, source.root.resolve().name
    shown = test.run.policy.cpu() if test.policy is None else GuardedPolicy(test.policy, problem)
    for page in (source.report, *sorted(source.root.glob("audits/*/report.html"))):
        folder = RunFolder(page.parent)
        if not page.exists() or re.fullmatch(r"earlier(-\d+)?", folder.root.name):
            continue
        with suppress(InputError):  # a page whose certificate is gone stays as it is
            if result.is_about(certificate := CertificateRecord.read(folder.certificate)):
                write_report(certificate, problem, shown, source, folder, title)
                print(f"Brought up to date: {page}", flush=True)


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
