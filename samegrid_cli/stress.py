"""``samegrid stress``: what a policy loses in markets that the estimates cannot rule out."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from samegrid_cli.flags import own_policy_arguments, own_policy_loader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a run folder; nothing in it is ever run")
    parser.add_argument(
        "overrides",
        nargs="*",
        default=[],
        metavar="OVERRIDE",
        help="Hydra overrides, such as seed=3 trainer.devices=2 verify.confidence=0.99",
    )
    own_policy_arguments(parser)
    parser.add_argument("--draws", type=int, default=64, metavar="N", help="markets; default 64")
    parser.add_argument(
        "--years",
        metavar="N",
        help="a what-if: as if the market were estimated from N years of monthly data; default: "
        "the problem's estimation record",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write here and leave the run folder untouched"
    )
    parser.add_argument(
        "--resume", action="store_true", help="not needed: finished draws are always kept"
    )


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.jobs.console import warn
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import finished_run_config
    from samegrid_workflows.setup.workload import Workload
    from samegrid_workflows.stress_test.request import MOST_PATHS, check_request, typical_draw

    source, draws = RunFolder(Path(arguments.folder)), arguments.draws
    config = finished_run_config(source, [f"verify.paths={MOST_PATHS}", *arguments.overrides])
    record = check_request(source.read_problem(), draws, arguments.years, str(source.root), "--")
    own_policy = own_policy_loader(arguments)
    workload = Workload.of_run(source, typical_draw(config), draws)
    hardware = workload.hardware(trains=False, inputs=[arguments.policy])
    if launch.needs_ranks(hardware):
        return launch.run_ranks(arguments.argv, hardware.devices)
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks
        from samegrid.runs.frozen import load_run
        from samegrid_workflows.stress_test.job import run_stress

        run = load_run(source.root)
        policy = own_policy(run)
        result = run_stress(run, policy, record, draws, config, arguments.out or source.root, held)

        def show() -> None:
            warn(result.warnings)
            print("\n".join([result.summary(), "", *written_lines(result.written)]), flush=True)
            held.close()

        ranks.on_first(show)
    return 0


def written_lines(written: Sequence[Path]) -> list[str]:
    path, *reports = written
    lines = [f"Written to {path.parent}: {path.name}"]
    return lines + [f"Brought up to date: {page}" for page in reports]
