"""The cores, memory and GPUs that this job may use."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_GPU_DRIVERS = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")


def cores() -> int:
    """The usable cores: the least of the affinity mask, a container's quota and SLURM's share."""
    limits = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    with suppress(OSError, ValueError):
        quota, period = (_CGROUP / "cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    return max(1, min(limits))


def memory_bytes() -> float:
    """The memory allowed. Free memory would make a resumed job choose other ranks."""
    limits = [math.inf]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int((_CGROUP / "memory.max").read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * 2**20 * cores() or math.inf)
    return min(limits)


def has_gpu() -> bool:
    """Whether a GPU is usable. torch is loaded only if there is a driver."""
    if not any(Path(driver).exists() for driver in _GPU_DRIVERS):
        return False
    from samegrid.jobs.devices import gpu_state

    return gpu_state()[0]


def visible_gpus() -> list[str]:
    """The usable GPUs, as ``CUDA_VISIBLE_DEVICES`` would name them."""
    if not has_gpu():
        return []
    import torch

    count, listed = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return listed.split(",")[:count] if listed else [str(index) for index in range(count)]
