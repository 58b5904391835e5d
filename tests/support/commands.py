"""Running the installed command, as a user would."""

import json
import subprocess
import sys
from pathlib import Path

SAMEGRID = str(Path(sys.executable).with_name("samegrid"))
QUICK_VERIFY = ["verify.paths=9001", "verify.states=7", "wandb.mode=off"]
TINY = [
    "problem.steps=6",
    "recipe.dual.steps=30",
    "recipe.dual.paths=101",
    "recipe.dual.select_every=10",
    "recipe.policy.steps=6",
    "recipe.policy.paths=101",
    "recipe.policy.select_every=4",
    "recipe.selection_paths=301",
    *QUICK_VERIFY,
]


def samegrid(*arguments, status=0, **options):
    command = [SAMEGRID, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def certificate_in(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "certificate.json").read_text("utf-8"), parse_constant=refuse)


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
