import os

# Tests run two at a time, and many start processes of their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import pytest
from commands import TINY, samegrid
from filelock import FileLock


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """`shared_run(name, *arguments)` calls `samegrid run` once for all workers. Read only."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run(name, *arguments):
        folder = base / f"run-{name}"
        with FileLock(base / f"{name}.lock"):
            if not (folder / "report.html").exists():
                (base / f"{name}.out").write_text(
                    samegrid("run", *arguments, "--out", folder).stdout
                )
        return folder

    return run


@pytest.fixture(scope="session")
def tiny_run(shared_run):
    return shared_run("tiny", "two_asset", *TINY, "wandb.mode=offline")
