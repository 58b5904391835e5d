"""``samegrid stress``: what a policy loses in markets that the estimates cannot rule out."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from samegrid_cli.flags import rebalance_argument, rebalancing_of

_TYPICAL_PATHS = 24576  # of a draw: its training, its pilots and four brackets


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a run folder; nothing in it is ever run")
    parser.add_argument(
        "overrides",
        nargs="*",
        default=[],
        metavar="OVERRIDE",
        help="Hydra overrides, such as seed=3 trainer.devices=2 verify.confidence=0.99",
    )
    parser.add_argument(
        "--policy", metavar="P", help="your own, as for verify; a .py or .pt2 file can run code"
    )
    rebalance_argument(parser)
    parser.add_argument("--draws", type=int, default=64, metavar="N", help="markets; default 64")
    parser.add_argument(
        "--years",
        metavar="N",
        help="as if the market were estimated from N years of monthly data; default: the "
        "problem's estimation record",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write here and leave the run folder untouched"
    )
    parser.add_argument(
        "--resume", action="store_true", help="not needed: finished draws are always kept"
    )


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.errors import InputError
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_cli.stress_request import check_request
    from samegrid_workflows.setup.inputs import finished_run_config
    from samegrid_workflows.setup.workload import Workload

    source = RunFolder(Path(arguments.folder))
    for override in arguments.overrides:
        if override.lstrip("+~").startswith("tolerance"):
            raise InputError(f"stress gives no verdict, so {override} has no effect. Leave it out.")
    config = finished_run_config(source, arguments.overrides)
    estimation = check_request(source, arguments.draws, arguments.years)
    rebalancing_of(arguments)
    typical = replace(config.verify, paths=_TYPICAL_PATHS, states=0, radius="conditional")
    workload = Workload.of_run(source, replace(config, verify=typical), arguments.draws)
    hardware = workload.hardware(trains=False, inputs=[arguments.policy])
    if launch.needs_ranks(hardware):
        return launch.run_ranks(arguments.argv, hardware.devices)
    with ExitStack() as held:
        held.enter_context(launch.joined(config.trainer))
        from samegrid_cli.stress_job import stress_run

        stress_run(source, estimation, config, workload, arguments, held)
    return 0
