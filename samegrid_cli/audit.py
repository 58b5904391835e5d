"""``samegrid verify``, and the second half of ``samegrid run``. Lightning is never imported."""

import argparse
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from samegrid.errors import InputError
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch
from samegrid_cli.flags import market_of, rebalancing_of, spending_of
from samegrid_workflows.setup.config import Config, later_config
from samegrid_workflows.setup.inputs import finished_run_config
from samegrid_workflows.setup.targets import claim_target
from samegrid_workflows.setup.workload import Workload

_ARTIFACT = re.compile(r"(wandb://)?(?P<name>([\w.-]+/){0,2}[\w.-]+:[\w.-]+)")


def execute(arguments: argparse.Namespace) -> int:
    rule, spending = rebalancing_of(arguments), spending_of(arguments)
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
        rules = arguments.rebalance or spending, arguments.project and "projected"
        audited = arguments.policy or (spending and "spending"), "-".join(filter(None, rules))
        target = ranks.on_first(lambda: claim_target(source, arguments.out, *audited, held))
        return audit_run(
            source,
            target,
            config,
            lineage or source.root.resolve().name,
            market=market_of(arguments),
            policy_file=arguments.policy,
            rule=rule,
            spending=spending,
            project=arguments.project,
            all_checkpoints=arguments.all_checkpoints,
            lineage=lineage,
        )


def audit_run(
    source: RunFolder, target: RunFolder, config: Config, title: str, **options: Any
) -> int:
    """Certify and print; returns the exit status. ``options`` are those of ``certify_folder``."""
    from samegrid.jobs import ranks
    from samegrid_workflows.certifying import certify_folder

    with ExitStack() as tracking:
        verdict, summary = certify_folder(source, target, config, title, tracking, **options)

        def show() -> None:
            print(f"{summary}\nWritten to {target.root}: certificate.json, report.html", flush=True)
            tracking.close()

        ranks.on_first(show)
    return 3 if verdict in ("reject", "undecided") else 0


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
