"""``samegrid model-risk``: a policy's loss under the Gaussian, regime and resampled fits."""

import argparse
from pathlib import Path

from samegrid_cli import fit
from samegrid_cli.flags import own_policy_arguments, own_policy_loader
from samegrid_cli.stress import written_lines


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder; nothing in it is ever run")
    own_policy_arguments(parser)
    add("--out", type=Path, metavar="DIR", help="write here and leave the run folder untouched")
    fit.add_history_arguments(parser)
    parser.set_defaults(overrides=[])
    parser.epilog = f"Overrides such as verify.paths=32768 may follow the flags. {parser.epilog}"


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.jobs.console import is_first, warn
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import finished_run_config
    from samegrid_workflows.stress_test.request import MODEL_RISK_PATHS, refuse_python_market

    source = RunFolder(Path(arguments.folder))
    config = finished_run_config(source, [f"verify.paths={MODEL_RISK_PATHS}", *arguments.overrides])
    refuse_python_market(source.read_problem(), str(source.root))
    own_policy = own_policy_loader(arguments)
    request, trainer = fit.request_from(arguments), config.trainer
    if launch.needs_ranks(trainer):
        return launch.run_ranks(arguments.argv, trainer.devices)
    with launch.joined(trainer):
        from samegrid.runs.frozen import load_run
        from samegrid_workflows.market_models.job import run_model_risk

        run, out = load_run(source.root), arguments.out or source.root
        policy = own_policy(run)
        settings = config.seeded_verify
        result = run_model_risk(run, policy, request, settings, None, trainer.accelerator, out)
        if is_first():
            warn(result.warnings)
            print("\n".join([result.summary(), "", *written_lines(result.written)]), flush=True)
    return 0
