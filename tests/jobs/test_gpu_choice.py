"""torch's CUDA queries are replaced: no GPU is needed."""

import os
import warnings
from types import SimpleNamespace

import pytest
import torch

from samegrid.errors import InputError
from samegrid.jobs import devices
from samegrid_cli import launch
from samegrid_cli.launch.group import take_gpu
from samegrid_cli.launch.rendezvous import Placement, check_placements
from samegrid_workflows.setup.config import Hardware


@pytest.fixture
def cuda(monkeypatch):
    def pretend(**answers):
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, answer)

    devices.gpu_state.cache_clear()
    yield pretend
    devices.gpu_state.cache_clear()


def old_driver():
    warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
    return False


def test_a_fall_back_to_the_cpu_says_why(cuda, capsys):
    cuda(is_available=old_driver)
    for accelerator in ("cpu", "auto", "auto"):
        with launch.joined(Hardware(accelerator)):
            assert devices.own_device(accelerator).type == "cpu"
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("warning: running on the CPU") and "too old" in line
    with pytest.raises(InputError, match="too old"):
        devices.own_device("cuda")


@pytest.mark.parametrize(
    ("capability", "usable"), [((7, 0), False), ((7, 5), True), ((13, 0), True)]
)
def test_a_gpu_older_than_the_build_is_not_used(cuda, capability, usable):
    cuda(
        is_available=lambda: True,
        get_arch_list=lambda: ["sm_75", "sm_100", "compute_120"],
        get_device_capability=lambda index: capability,
    )
    assert devices.gpu_state()[0] == usable


def test_no_two_ranks_share_a_gpu(cuda, monkeypatch):
    cuda(
        device_count=lambda: 1,
        set_device=lambda index: None,
        get_device_properties=lambda index: SimpleNamespace(uuid=f"gpu{index}"),
    )
    monkeypatch.setattr(os, "environ", {"SLURM_PROCID": "1", "LOCAL_RANK": "1"})
    assert take_gpu() == "gpu0"  # srun may have bound one to each task, or there may be just one
    check_placements(
        [Placement("a", "gpu0", None), Placement("a", "gpu1", None), Placement("b", "gpu0", None)]
    )
    with pytest.raises(InputError, match="ranks 0 and 1 would share"):
        check_placements([Placement("a", "gpu0", None)] * 2)
    with pytest.raises(InputError, match="on b have none"):
        check_placements([Placement("a", "gpu0", None), Placement("b", None, None)])
    os.environ.update(LOCAL_WORLD_SIZE="2", LOCAL_RANK="0")  # trainer.devices=2 in the allocation
    with pytest.raises(InputError, match="2 ranks on this node need a GPU each, and torch sees 1"):
        take_gpu()
