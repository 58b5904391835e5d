"""``samegrid compare``: the difference between runs' optima, in basis points a year."""

import argparse
from pathlib import Path

from samegrid_cli.flags import market_argument, market_of, show_table, table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="+",
        metavar="DIR",
        help="two or more run folders, each held against the first; also Hydra overrides, such as "
        "verify.paths=131072",
    )
    market_argument(parser)
    table_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    from samegrid.runs.folder import RunFolder
    from samegrid_cli import launch
    from samegrid_workflows.setup.inputs import check_compared, finished_run_config
    from samegrid_workflows.setup.targets import check_new_file

    check_new_file(arguments.out)
    # A sweep's folders have names such as seed=1.
    overrides = [word for word in arguments.overrides if "=" in word and not _names_folder(word)]
    names = [word for word in arguments.overrides if word not in overrides]
    check_compared(names)
    configs = [finished_run_config(RunFolder(Path(name)), overrides) for name in names]
    trainer = configs[0].trainer
    if launch.needs_ranks(trainer):
        return launch.run_ranks(arguments.argv, trainer.devices)
    with launch.joined(trainer):
        from samegrid_workflows.comparing import compare_runs, open_runs

        runs = dict(zip(names, open_runs(names, market_of(arguments)).values(), strict=True))
        settings = [config.seeded_verify for config in configs]
        show_table(compare_runs(runs, settings, trainer.accelerator), arguments)
    return 0


def _names_folder(word: str) -> bool:
    return Path(word).is_dir() or "/" in word.partition("=")[0]
