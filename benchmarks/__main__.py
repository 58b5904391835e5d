import argparse
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import commands, kernels, launches
from benchmarks.harness import Harness
from samegrid_cli.process import keep_freed_memory

ROWS = {
    "start": commands.start_up,
    "run": commands.whole_run,
    "assets": commands.fifty_assets,
    "faces": kernels.face_audit,
    "qp": kernels.quadratic_program,
    "residual": kernels.residual_pass_cost,
    "launches": launches.launches_and_waits,
    "ranks": commands.two_ranks,
    "scaling": commands.scaling,
    "life_scaling": commands.life_scaling,
    "large": commands.two_hundred_assets,
    "largest": commands.five_hundred_assets,
    "daily": commands.daily_dates,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Needs an idle machine."
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {' '.join(ROWS)}")
    rows = parser.parse_args().rows or list(ROWS)
    if unknown := set(rows) - set(ROWS):
        parser.error(f"unknown rows: {' '.join(sorted(unknown))}")
    keep_freed_memory()
    print(f"{platform.machine()}, {os.cpu_count()} CPUs, Python {platform.python_version()}\n")
    print("| what | measured | baseline | result | target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(Path(scratch))
        for name in rows:
            for row in ROWS[name](harness):
                print(f"| {' | '.join(row)} |", flush=True)


main()
