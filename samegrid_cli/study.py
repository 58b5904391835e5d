"""``samegrid study``."""

import argparse
from contextlib import ExitStack

from samegrid.jobs.console import is_first
from samegrid_cli import launch
from samegrid_workflows.studies.plan import StudyPlan


def execute(arguments: argparse.Namespace) -> int:
    plan = StudyPlan.of(arguments.name, arguments.overrides)
    folder, hardware = plan.folder(arguments.out), plan.paper.trainer
    if launch.needs_ranks(hardware):
        return launch.run_ranks(arguments.argv, hardware.devices)
    with launch.joined(hardware), ExitStack() as held:
        from samegrid_workflows.studies.job import run_study

        result = run_study(plan, folder, held)
        if is_first():
            print(result.summary(), flush=True)
    return 0 if result.holds else 3
