"""What torchrun and SLURM say about this process."""

import os
import re
from typing import TYPE_CHECKING

from samegrid.errors import InputError

if TYPE_CHECKING:
    from samegrid_workflows.setup.config import Hardware

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM's numbers for the batch script and the interactive shell


def launched() -> bool:
    """Whether this process is already one of several ranks. SLURM's variables become torchrun's."""
    variables = os.environ
    if "RANK" not in variables and (tasks := _step_tasks()) > 1:
        variables.update(
            WORLD_SIZE=str(tasks),
            RANK=str(number("SLURM_PROCID")),
            LOCAL_RANK=str(number("SLURM_LOCALID")),
        )
        nodes = variables.get("SLURM_STEP_NODELIST") or variables.get("SLURM_NODELIST", "")
        variables.setdefault("MASTER_ADDR", first_host(nodes))
        # Steps of one job may run side by side.
        port = 15000 + (number("SLURM_JOB_ID") + 101 * number("SLURM_STEP_ID")) % 10000
        variables.setdefault("MASTER_PORT", str(port))
    return "RANK" in variables and number("WORLD_SIZE") > 1


def number(variable: str) -> int:
    """A launcher's count or index; 0 if it is not set."""
    text = os.environ.get(variable) or "0"
    if not text.strip().isdecimal():
        raise InputError(f"the variable {variable} must be a whole number; it is {text!r}.")
    return int(text)


def first_host(nodes: str) -> str:
    """``gpu[07-09,12],cpu1`` gives ``gpu07``."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def needs_ranks(hardware: "Hardware") -> bool:
    if launched():
        return False
    if hardware.num_nodes > 1:
        raise InputError("trainer.num_nodes is above 1: start the command with torchrun or srun.")
    return (hardware.devices or 1) > 1


def unused_request(hardware: "Hardware") -> str | None:
    """A warning where the launcher's ranks are not those that the user seems to expect."""
    if not launched():
        if (tasks := number("SLURM_NTASKS")) > 1 and not _step_tasks():
            return (
                f"this allocation has {tasks} tasks, but srun did not start this command, so it "
                "runs as one process. Put srun before it to use them all."
            )
        return None
    ranks, devices, nodes = number("WORLD_SIZE"), hardware.devices or 1, hardware.num_nodes
    if ranks % (devices * nodes) or (devices > 1 and nodes > 1 and ranks != devices * nodes):
        return (
            f"the launcher started {ranks} ranks, and it decides: trainer.devices={devices} and "
            f"trainer.num_nodes={nodes} are not used."
        )
    return None


def _step_tasks() -> int:
    """The tasks that srun started with this one; 0 in a batch script or an allocation's shell."""
    step = os.environ.get("SLURM_STEP_ID", "")
    if not step.isdecimal() or int(step) >= _FIRST_SPECIAL_STEP:
        return 0
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0):  # the shell of `srun --pty`
        return 0
    return number("SLURM_STEP_NUM_TASKS") or number("SLURM_NTASKS")
