"""Certifying a run folder, with its files and its W&B record. Lightning is never imported."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from samegrid.files.storage import write_atomically
from samegrid.files.tables import text_table, write_table
from samegrid.jobs import ranks
from samegrid.jobs.console import warn
from samegrid.model.limits_file import blank_warnings
from samegrid.model.market import Market
from samegrid.model.rebalancing import Rebalancing
from samegrid.runs.folder import RunFolder, unused_path
from samegrid.runs.frozen import load_run
from samegrid_workflows.headlines import HEADLINES, headlines
from samegrid_workflows.setup.config import Config
from samegrid_workflows.setup.tracked import tracked
from samegrid_workflows.setup.workload import Workload
from verify.audit import certify_frozen
from verify.certificate import Verdict
from verify.notebook.display import Page
from verify.policies.forms import as_policy
from verify.report.publishing import write_certificate, write_report
from verify.report.summary import summary
from verify.report.uncertainty import Uncertainty
from verify.snapshots import certify_snapshots


def certify_folder(
    source: RunFolder,
    target: RunFolder,
    config: Config,
    title: str,
    held: ExitStack,
    *,
    market: Market | None = None,
    policy_file: str | None = None,
    rule: Rebalancing | None = None,
    spending: str | None = None,
    project: bool = False,
    all_checkpoints: bool = False,
    already_warned: Sequence[str] = (),
    blank_limits: Sequence[str] = (),
    lineage: str | None = None,
) -> tuple[Verdict | None, str]:
    """Write the certificate and the report to ``target``, and return the verdict and the summary.

    ``held`` gets the W&B run, so that the caller can print before the upload ends.
    """
    run = load_run(source.root, market)
    policy = as_policy(
        policy_file or None,
        run.problem,
        rule,
        spending=spending,
        trained=run.policy,
        project=project,
    )
    settings, accelerator = config.seeded_verify, config.trainer.accelerator
    # A user's policy may be refused, and then nothing is to be written.
    tracking = tracked(config, target, "verify", run.problem.document())
    early = held.enter_context(tracking) if policy is None else None
    with Workload.of(run.problem.document(), config).forecast():
        certificate = certify_frozen(run, policy, settings, config.tolerance, accelerator)
    # A run folder does not record the limits that were left blank.
    certificate = replace(certificate, warnings=blank_warnings(blank_limits) + certificate.warnings)
    warn(note for note in certificate.warnings if note not in already_warned)
    tracker = early or held.enter_context(tracking)
    snapshots = _certify_checkpoints(source, target, config, market) if all_checkpoints else ""

    def publish() -> str:
        write_certificate(certificate, target)
        tracker.log_certificate(target.certificate)
        write_report(certificate, run, policy, source, target, title)
        tracker.log_pages(_charts(Page(target.report.read_text("utf-8"))))
        tracker.log_artifact("certificate", target.root, [target.certificate, target.report])
        if lineage:
            tracker.use_artifact(lineage)
        uncertainty = Uncertainty.of(certificate, run.problem, source.root)
        return snapshots + summary(certificate, title, uncertainty)

    return certificate.verdict, ranks.on_first(publish)


def _charts(report: Page) -> dict[str, str]:
    """Each part of the report that has a plot, as a page of its own."""
    parts = {name: report.section(name).html for name in report.section_names()}
    return {f"report/{name}": page for name, page in parts.items() if "<svg" in page}


def _certify_checkpoints(
    source: RunFolder, target: RunFolder, config: Config, market: Market | None
) -> str:
    """Write a certificate for each snapshot from training, and return their table."""
    certificates = certify_snapshots(
        source, config.seeded_verify, market, config.trainer.accelerator
    )
    header = ["checkpoint", *HEADLINES]
    rows = [[name, *headlines(certificate)] for name, certificate in certificates.items()]

    def publish() -> None:
        folder = unused_path(target.root / "audits" / "checkpoints")
        for name, certificate in certificates.items():
            write_atomically(folder / f"{name}.json", certificate.to_json())
        write_table(folder / "summary.csv", header, rows)

    ranks.on_first(publish)
    return f"{text_table(header, rows)}\n\n"
