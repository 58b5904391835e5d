"""``samegrid train`` and ``samegrid run``."""

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from samegrid.errors import InputError
from samegrid.jobs.console import is_first, warn
from samegrid.runs.folder import RunFolder, as_yaml
from samegrid_cli import launch, process
from samegrid_workflows.setup.inputs import read_inputs
from samegrid_workflows.setup.own_network import listed_networks, load_network
from samegrid_workflows.setup.unused import warn_of_ignored
from samegrid_workflows.setup.workload import Workload
from samegrid_workflows.training import check_unused, claim_folder, train_folder, uploaded_version


def execute(arguments: argparse.Namespace) -> int:
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out DIR, the folder to continue.")
    if arguments.multirun and arguments.cfg:
        raise InputError("--cfg prints the settings of one run. Leave out --multirun.")
    if arguments.multirun:
        from samegrid_cli.multirun import sweep

        return sweep(arguments)
    resumed = RunFolder(arguments.out) if arguments.resume else None
    given, config = read_inputs(arguments.problem, arguments.overrides, resumed)
    if (networks := listed_networks(arguments.network))[1:]:
        raise InputError(f"--network names {len(networks)} networks. Add --multirun, or give one.")
    if arguments.cfg:
        print(as_yaml(asdict(config) | {"problem": given.document}), end="")
        return 0
    workload = Workload.of(given.document, config)
    hardware = workload.hardware(trains=True, inputs=[arguments.problem])
    if launch.needs_ranks(hardware):
        if arguments.out is not None:
            check_unused(RunFolder(arguments.out), arguments.resume)
        else:  # the ranks choose the folder
            process.advise(arguments.command, Path("runs/NAME"))
        return launch.run_ranks(arguments.argv, hardware.devices)
    warn(given.warnings)
    if "costs" in given.document:
        warn_of_ignored("training with costs", arguments.overrides)
    if arguments.out is not None and not launch.launched():
        check_unused(RunFolder(arguments.out), arguments.resume)
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks

        workload.spare_threads(trains=True)
        network = None
        if networks:  # before the claim, so that a refused network leaves no folder
            network = load_network(networks[0], given.problem(), config.recipe, config.seed)
            config = config.tagged(Path(networks[0]).name) if network else config
        folder, config = ranks.on_first(
            lambda: claim_folder(given, config, arguments.out, arguments.resume, held, network)
        )
        process.advise(arguments.command, folder.root)
        held.enter_context(workload.forecast(folder, verifies=arguments.command == "run"))
        train_folder(given, config, folder, network)
        if arguments.command == "train":
            if is_first():
                print(f"Trained. Certify it with: samegrid verify {folder.root}")
            return 0
        from samegrid_cli.audit import audit_run

        market = given.from_python.market if given.from_python else None
        return audit_run(
            folder,
            folder,
            config,
            given.title,
            market=market,
            already_warned=given.warnings,
            blank_limits=given.blank_limits,
            lineage=uploaded_version(folder),
        )
