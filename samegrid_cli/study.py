"""``samegrid study``."""

import argparse
from contextlib import ExitStack
from importlib import import_module

from samegrid.errors import InputError, suggestion
from samegrid.runs.folder import RunFolder
from samegrid_cli import launch
from samegrid_cli.studies.plan import Plan
from samegrid_workflows.setup.tracked import tracked

_MODULES = {
    "merton": "merton",
    "highdim": "highdim",
    "one_asset": "predictable",
    "two_asset": "predictable",
    "pilot": "pilot",
    "coverage": "coverage",
    "costs": "costs",
    "costs_coverage": "costs_coverage",
}


def execute(arguments: argparse.Namespace) -> int:
    name = arguments.name
    if name not in _MODULES:
        raise InputError(f"there is no study called {name!r}. {suggestion(name, _MODULES)}")
    plan = Plan.of(name, arguments.overrides)
    folder = RunFolder(arguments.out or plan.default_folder)
    plan.check_resumable(folder)
    config = plan.paper.grouped(f"study-{name}", plan.sizes)
    if launch.needs_ranks(config.trainer):
        return launch.run_ranks(arguments.argv, config.trainer.devices)
    with launch.joined(config.trainer), ExitStack() as held:
        from samegrid.jobs import ranks
        from samegrid_cli.studies.workbench import Workbench

        ranks.on_first(lambda: held.enter_context(folder.locked()))
        ranks.on_first(lambda: plan.record(folder))
        tracker = held.enter_context(tracked(config, folder, "study"))
        bench = Workbench(plan, folder.root, tracker)
        holds: bool = import_module(f"samegrid_cli.studies.{_MODULES[name]}").run(bench)
        bench.close()
    return 0 if holds else 3
