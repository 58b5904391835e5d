"""Reading offline W&B runs back, with W&B's own tool."""

import json
import os
import subprocess
import sys


def records_in(folder):
    """Each run's records, by job type."""
    runs = {}
    for file in folder.glob("wandb/offline-run-*/*.wandb"):
        command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(file)]
        quiet = os.environ | {"WANDB_ERROR_REPORTING": "false"}
        text = subprocess.run(command, capture_output=True, text=True, check=True, env=quiet).stdout
        run = [json.loads(line) for line in text.splitlines()]
        runs[of_type(run, "run")[0]["job_type"]] = run
    return runs


def of_type(run, kind):
    return [record[kind] for record in run if record["type"] == kind]
