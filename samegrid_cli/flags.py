"""Arguments that several commands share."""

import argparse

OVERRIDES_HELP = "Hydra overrides, such as seed=3 verify.paths=65536 tolerance.loss_bp=1"


def run_folder_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a run folder; nothing in it is ever run")
    parser.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE", help=OVERRIDES_HELP)
    parser.add_argument(
        "--problem", metavar="FILE.py:NAME", help="for a market written in Python; the file is run"
    )
