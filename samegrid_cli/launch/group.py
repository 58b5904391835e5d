"""One rank's membership of the job: its device, the process group and the heartbeat."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from samegrid.errors import InputError
from samegrid.jobs import ON_EVERY_RANK
from samegrid.jobs.console import warn
from samegrid.jobs.imports import preload
from samegrid_cli.launch.children import GRACE_SECONDS, report_error
from samegrid_workflows.setup.environment import launched, number, unused_request

if TYPE_CHECKING:
    from samegrid_workflows.setup.config import Hardware

_SILENCE = timedelta(seconds=45)
_FAILED, _WORKING, _FINISHED = -1, 0, 1


@contextmanager
def joined(hardware: "Hardware") -> Iterator[None]:
    """Join the job's process group, if it has one."""
    several = launched()
    preload("torch")
    from torch import distributed

    from samegrid.jobs.devices import own_device

    with warnings.catch_warnings(record=True, action="always") as caught:
        on_gpu = own_device(hardware.accelerator).type == "cuda"
    warn([*(str(warning.message) for warning in caught), unused_request(hardware)])
    if not several:
        yield
        return
    from samegrid_cli.launch.rendezvous import start_process_group

    heartbeat = _Heartbeat(start_process_group(take_gpu() if on_gpu else None, _SILENCE))
    heartbeat.start()
    # A finished rank waits for the first, which may be uploading or reporting a shared error.
    state = _FINISHED
    try:
        yield
    except BaseException as error:
        if ON_EVERY_RANK not in getattr(error, "__notes__", ()):
            state = _FAILED
        raise
    finally:
        heartbeat.leave(state)
        distributed.destroy_process_group()


def take_gpu() -> str:
    """Choose this rank's GPU, and return its identity."""
    import torch

    local, visible = number("LOCAL_RANK"), torch.cuda.device_count()
    # srun may show each task its own GPU alone; the rendezvous checks that they differ.
    if visible == 1 and "SLURM_PROCID" in os.environ and "LOCAL_WORLD_SIZE" not in os.environ:
        local = 0
    if (wanted := max(local + 1, number("LOCAL_WORLD_SIZE"))) > visible:
        raise InputError(
            f"{wanted} ranks on this node need a GPU each, and torch sees {visible}. Lower "
            "trainer.devices or the launcher's tasks, or set trainer.accelerator=cpu."
        )
    torch.cuda.set_device(local)
    return str(torch.cuda.get_device_properties(local).uuid)


class _Heartbeat(threading.Thread):
    """Notices a dead or failed rank even while this one computes and does not communicate."""

    def __init__(self, group: Any) -> None:
        super().__init__(daemon=True)
        self.group, self.state, self.leaving = group, _WORKING, threading.Event()

    def leave(self, state: int) -> None:
        self.state = state
        self.leaving.set()
        self.join()

    def run(self) -> None:
        import torch

        worst = torch.tensor([_WORKING])
        with suppress(RuntimeError):
            while worst == _WORKING:
                if self.leaving.wait(1.0):
                    time.sleep(0.05)
                worst.fill_(self.state)
                torch.distributed.all_reduce(worst, torch.distributed.ReduceOp.MIN, self.group)
        # This rank may be about to fail for a reason of its own, which is the better message.
        if not self.leaving.wait(GRACE_SECONDS / 2):
            report_error("another rank has died; --resume continues.", knock_on=True)
            os._exit(1)
