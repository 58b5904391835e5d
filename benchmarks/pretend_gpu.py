"""A GPU that exists in name only: torch computes on the CPU, and CUDA's rules are enforced.

It finds tensors on the wrong device, and counts *launches* (operations that would each start at
least one kernel) and *waits* (places where the host would stop until the GPU has caught up). It
says nothing of the kernels' speed or rounding.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from samegrid.jobs.devices import gpu_state

GPU, _CPU = torch.device("cuda", 0), torch.device("cpu")
_MARK = "pretends_to_be_on_a_gpu"
_ANSWERS: dict[str, Any] = {"device": GPU, "is_cuda": True, "is_cpu": False}
_FROM_DATA = "tensor", "as_tensor", "new_tensor"
_INDEXING = "index", "index_put", "index_put_", "_index_put_impl_"
_READS_VALUES = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
_READS_STATUS = "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"
_NO_KERNEL = "_local_scalar_dense", "_linalg_check_errors", "_unsafe_view", "lift_fresh"
_DRIVER: dict[str, Any] = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "set_device": None,
    "empty_cache": None,
    "get_arch_list": ["sm_70"],
    "get_device_capability": (7, 0),
    "get_device_name": "pretend",
    "get_rng_state_all": [],
    "set_rng_state_all": None,
    "is_current_stream_capturing": False,
}


def on_gpu(tensor: Tensor) -> bool:
    """The mark is on the storage, so that views share it."""
    return torch._C._has_storage(tensor) and hasattr(tensor.untyped_storage(), _MARK)


def _tensors(*values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _marked(result: Any) -> Any:
    for tensor in _tensors(result):
        setattr(tensor.untyped_storage(), _MARK, True)
    return result


class _Generator(torch.Generator):
    kind: str

    def __new__(cls, device: Any = "cpu") -> "_Generator":
        generator = super().__new__(cls)
        generator.kind = torch.device(device).type
        return generator

    def __init__(self, device: Any = "cpu") -> None:
        pass


class Kernels(TorchDispatchMode):
    """Sees each operation of ATen, those of the backward pass too. Counts are by its name."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.calling = False  # Python is inside a call that concerns the GPU

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.calling:
            return result
        name, inputs = func.overloadpacket.__name__, _tensors(args, kwargs)
        hosted = [tensor for tensor in inputs if not on_gpu(tensor)]
        if name == "lift_fresh":  # a list that serves as an index, or a number that is assigned
            self.waits["a list as an index"] += bool(result.ndim)
            return _marked(result)
        if inputs and len(hosted) == len(inputs):
            return result
        indices = _tensors(args[1]) if name in _INDEXING else []
        if hosted and name == "copy_":
            self.waits[name] += 1
            return result
        for tensor in hosted:
            if any(tensor is index for index in indices):
                self.waits["an index from the host"] += 1
            elif tensor.ndim or (tensor is args[0] and func._schema.is_mutable):
                raise RuntimeError(f"{name} expected one device, but found cuda:0 and cpu")
        if indices:
            self.waits["a mask"] += sum(index.dtype == torch.bool for index in indices)
        elif name in _READS_STATUS or any(tag in func.tags for tag in _READS_VALUES):
            self.waits[name] += 1
        if not (func.is_view or name in _NO_KERNEL or "empty" in name):
            self.launches[name] += 1
        return _marked(result)


class _Calls(TorchFunctionMode):
    """Sees each call from Python. It answers for the device, and makes the transfers."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels = kernels

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        there = any(map(on_gpu, _tensors(args, kwargs)))
        if there and name == "__get__" and func.__self__.__name__ in _ANSWERS:
            return _ANSWERS[func.__self__.__name__]
        if there and name in ("numpy", "__array__"):
            raise TypeError("cannot convert a tensor on cuda:0 to NumPy")
        asked = kwargs.get("device")
        wanted = there if asked is None else torch.device(asked).type == "cuda"
        if wanted and asked is not None:
            kwargs["device"] = _CPU
        source = kwargs.get("generator")
        if source is not None and wanted != (getattr(source, "kind", "cpu") == "cuda"):
            raise RuntimeError(f"{name} expected a generator on its own device")
        if name in _FROM_DATA:
            data = args[name == "new_tensor"]
            if (isinstance(data, Tensor) and on_gpu(data)) != wanted:
                return self._copied(lambda: func(*args, **kwargs).clone(), wanted)
        if name == "tolist" and there:
            return self._copied(lambda: func(*args), False)
        if name == "__deepcopy__" or not wanted or (asked is not None and not there):
            self.kernels.launches[name] += wanted and "empty" not in name
            result = func(*args, **kwargs)
            return _marked(result) if wanted else result
        return self._on_gpu(lambda: func(*args, **kwargs))

    def _on_gpu(self, call: Callable[[], Any]) -> Any:
        self.kernels.calling = True
        try:
            return call()
        finally:
            self.kernels.calling = False

    def _moved(
        self, name: str, tensor: Tensor, *args: Any, copy: bool = False, **kwargs: Any
    ) -> Any:
        there, like = on_gpu(tensor), _tensors(args)
        device, dtype, *_ = torch._C._nn._parse_to(*(args if name == "to" else [name]), **kwargs)
        wanted = on_gpu(like[0]) if like else there if device is None else device.type == "cuda"
        if wanted != there:
            return self._copied(lambda: tensor.to(dtype or tensor.dtype, copy=True), wanted)

        def convert() -> Tensor:
            return tensor.to(dtype or tensor.dtype, copy=copy)

        return self._on_gpu(convert) if there else convert()

    def _copied(self, call: Callable[[], Any], to_gpu: bool) -> Any:
        self.kernels.waits["a copy to the GPU" if to_gpu else "a copy to the host"] += 1
        return _marked(call()) if to_gpu else call()


@contextmanager
def pretend_gpu() -> Iterator[Kernels]:
    """Inside, ``accelerator="cuda"`` finds one GPU. Yields the counts so far."""
    driver: dict[str, Any] = {
        name: lambda *_, answer=answer: answer for name, answer in _DRIVER.items()
    }
    gpu_state.cache_clear()
    try:
        with (
            mock.patch.multiple(torch.cuda, **driver),
            mock.patch.object(torch, "Generator", _Generator),
            Kernels() as kernels,
            _Calls(kernels),
        ):
            yield kernels
    finally:
        gpu_state.cache_clear()
