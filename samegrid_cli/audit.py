"""``samegrid verify``, and the second half of ``samegrid run``. Lightning is never imported."""

import argparse
import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from samegrid.errors import InputError
from samegrid.jobs.console import warn
from samegrid.model.constraints import blank_warnings
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch
from samegrid_cli.flags import rebalancing_of
from samegrid_workflows.setup.config import Config, later_config
from samegrid_workflows.setup.inputs import finished_run_config
from samegrid_workflows.setup.problem_argument import python_problem
from samegrid_workflows.setup.targets import claim_target
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.setup.workload import Workload

if TYPE_CHECKING:
    from samegrid.model.market import Market

_ARTIFACT = re.compile(r"(wandb://)?(?P<name>([\w.-]+/){0,2}[\w.-]+:[\w.-]+)")


def execute(arguments: argparse.Namespace) -> int:
    rule = rebalancing_of(arguments)
    with ExitStack() as held:
        source, lineage = RunFolder(Path(arguments.folder)), None
        if not source.root.exists() and (artifact := _ARTIFACT.fullmatch(arguments.folder)):
            source, lineage = _download(artifact["name"], arguments, held)
        config = finished_run_config(source, arguments.overrides)
        workload = Workload.of_run(source, config)
        hardware = workload.hardware(trains=False, inputs=[arguments.policy])
        if launch.needs_ranks(hardware):
            # The exact version, since an alias may move while the ranks fetch it.
            exact = {arguments.folder: lineage} if lineage else {}
            return launch.run_ranks([exact.get(w, w) for w in arguments.argv], hardware.devices)
        held.enter_context(launch.joined(config.trainer))
        workload.spare_threads(trains=False)
        from samegrid.jobs import ranks

        if len(set(ranks.shared_map(lambda _: lineage, range(ranks.count())))) > 1:
            raise InputError(f"{arguments.folder} moved while it was fetched. Name its version.")
        target = ranks.on_first(
            lambda: claim_target(source, arguments.out, arguments.policy, arguments.rebalance, held)
        )
        return audit_run(
            source,
            target,
            config,
            lineage or source.root.resolve().name,
            market=python_problem(arguments.problem).market if arguments.problem else None,
            policy_file=arguments.policy,
            rule=rule,
            all_checkpoints=arguments.all_checkpoints,
            lineage=lineage,
        )


def audit_run(
    source: RunFolder,
    target: RunFolder,
    config: Config,
    title: str,
    *,
    market: "Market | None" = None,
    policy_file: str | None = None,
    rule: Rebalancing | None = None,
    all_checkpoints: bool = False,
    already_warned: Sequence[str] = (),
    blank_limits: Sequence[str] = (),
    lineage: str | None = None,
) -> int:
    """Certify, write the certificate and the report, and print the summary."""
    from samegrid.jobs import ranks
    from samegrid.runs.frozen import load_run
    from verify.audit import certify_frozen
    from verify.estimation.result import stress_in
    from verify.policies.files import load_policy_file
    from verify.policies.guard import GuardedPolicy
    from verify.report.publishing import write_certificate, write_report
    from verify.report.summary import summary

    run = load_run(source.root, market)
    policy = load_policy_file(policy_file, run.problem, rule) if policy_file else None
    settings, accelerator = config.seeded_verify, config.trainer.accelerator
    with ExitStack() as jobs:
        # A user's policy may be refused, and then nothing is to be written.
        early = policy is None
        tracking = tracked(config, target, "verify", run.problem.document())
        tracker = jobs.enter_context(tracking) if early else None
        with Workload.of(run.problem.document(), config).forecast():
            certificate = certify_frozen(run, policy, settings, config.tolerance, accelerator)
        # A run folder does not record them.
        notes = blank_warnings(blank_limits) + certificate.warnings
        certificate = replace(certificate, warnings=notes)
        warn(note for note in certificate.warnings if note not in already_warned)
        tracker = tracker or jobs.enter_context(tracking)
        if all_checkpoints:
            from samegrid_cli.checkpoints import audit_checkpoints

            audit_checkpoints(source, target, config, market)

        def publish() -> None:
            shown = run.policy.cpu() if policy is None else GuardedPolicy(policy, run.problem)
            write_certificate(certificate, target)
            tracker.log_certificate(target.certificate)
            write_report(certificate, run.problem, shown, source, target, title)
            tracker.log_artifact("certificate", target.root, [target.certificate, target.report])
            if lineage:
                tracker.use_artifact(lineage)
            print(summary(certificate, title, stress_in(source.root, certificate)))
            print(f"Written to {target.root}: certificate.json, report.html", flush=True)
            jobs.close()

        ranks.on_first(publish)
    return 3 if certificate.verdict in ("reject", "undecided") else 0


def _download(
    reference: str, arguments: argparse.Namespace, held: ExitStack
) -> tuple[RunFolder, str]:
    from verify.tracking.artifacts import download_run

    settings = later_config({}, arguments.overrides).wandb
    if settings.mode != "online" or arguments.out is None:
        raise InputError(
            f"{reference} is not a folder. To fetch it as a W&B artifact, add wandb.mode=online "
            "and --out DIR."
        )
    scratch = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="samegrid-")))
    return RunFolder(scratch), download_run(reference, scratch, settings)
