"""Which device a process computes on."""

import re
import warnings
from functools import cache

import torch

from samegrid.errors import InputError


def own_device(accelerator: str) -> torch.device:
    """CUDA when it is usable. Apple's MPS is never chosen, since it has no float64."""
    if accelerator == "cpu":
        return torch.device("cpu")
    usable, fault = gpu_state()
    if usable:
        return torch.device("cuda", torch.cuda.current_device())
    if accelerator != "auto":
        raise InputError(
            f"trainer.accelerator={accelerator}, but {fault or 'torch sees no GPU'}. "
            "Use auto or cpu."
        )
    if fault:
        _warn_once(f"running on the CPU, since {fault}. trainer.accelerator=cpu says so quietly.")
    return torch.device("cpu")


@cache
def gpu_state() -> tuple[bool, str | None]:
    """Whether torch can use a GPU, and why not if there is one. torch says why only once."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        available = torch.cuda.is_available()
    if not available:
        reasons = [str(warning.message).split(" (Triggered")[0].rstrip(".") for warning in caught]
        return False, f"torch cannot use this machine's GPU: {reasons[0]}" if reasons else None
    built = re.findall(r"(?:sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    with warnings.catch_warnings(action="ignore"):
        major, minor = torch.cuda.get_device_capability(0)
    if built and 10 * major + minor < min(map(int, built)):
        return False, (
            f"this build of torch has no code for a GPU of compute capability {major}.{minor}: "
            "install one for an older CUDA"
        )
    return True, None


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
