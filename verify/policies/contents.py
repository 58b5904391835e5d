"""Digests of what a policy is made of: its files, or its code and the values that it refers to."""

import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MOST_OBJECTS = 200_000
_OWN_PACKAGES = ("samegrid", "verify", "lightning_modules")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# A tensor's external_data entry in ONNX's protobuf: the key, then the length of the file's name.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x01-\x7f]|[\x80-\xff][\x01-\x7f])")


def external_data_names(graph: bytes) -> list[str]:
    """The files in which an ONNX graph keeps its tensors, relative to its own folder."""
    names = set()
    for found in _LOCATION.finditer(graph):
        length = sum((byte & 127) << 7 * place for place, byte in enumerate(found[1]))
        names.add(graph[found.end() : found.end() + length].decode(errors="replace"))
    return sorted(names)


def external_data_sha256(path: Path, graph: bytes) -> str | None:
    """Of those files. None if the graph holds all its tensors itself."""
    digests = []
    for name in external_data_names(graph):
        with suppress(OSError, ValueError):  # ONNX Runtime has refused a file that it needed
            if (path.parent / name).is_file():
                with (path.parent / name).open("rb") as file:
                    digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(digests)).hexdigest() if digests else None


def code_sha256(policy: Any) -> str:
    """Of the user's code that ``policy`` reaches, and of its parameters, constants and globals.

    A library's objects count by their type alone: their caches and handles change between runs.
    """
    digest, waiting = hashlib.sha256(), [policy]
    seen: dict[int, Any] = {}  # holds each object, so that no id is used twice
    while waiting and len(seen) < _MOST_OBJECTS:
        item = waiting.pop()
        if (value := _value(item)) is not None:
            digest.update(len(value).to_bytes(8) + value)
        elif id(item) not in seen:
            seen[id(item)] = item
            digest.update(type(item).__qualname__.encode())
            with suppress(Exception):  # an object that cannot be read is left to its answers
                waiting.extend(_parts(item))
    return digest.hexdigest()


def _value(item: Any) -> bytes | None:
    """The bytes of a number, a text or an array; None for anything else."""
    if item is None or isinstance(item, int | float | complex | str | bytes | np.generic):
        return ascii(hex(item) if isinstance(item, int) else item).encode()
    with suppress(Exception):
        if isinstance(item, Tensor):
            item = item.detach().cpu().to_dense().to(torch.float64).numpy()
        if isinstance(item, np.ndarray) and item.dtype != object:
            return repr(item.shape).encode() + hashlib.sha256(item.tobytes()).digest()
    return None


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, dict):
        for key, value in item.items():
            yield from (key, value)
    elif isinstance(item, list | tuple | np.ndarray):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(filter(None, map(_value, item)))
    elif isinstance(item, CodeType):
        yield from (item.co_code, *item.co_consts, *item.co_names)
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, nn.Module):
        yield from (*item.parameters(), *item.buffers(), *item.children(), item.extra_repr())
    elif type(item).__module__.startswith("pandas"):
        yield from (item.to_numpy(), *map(list, item.axes))
    if isinstance(item, type):
        for base in item.__mro__:
            if _is_users(base.__module__):
                yield {k: v for k, v in vars(base).items() if k != "__firstlineno__"}
    elif isinstance(item, SimpleNamespace) or _is_users(type(item).__module__):
        yield from (type(item), vars(item))


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    if _is_users(function.__module__):
        names = list(_names(function.__code__))
        yield from (function.__code__, *_named(function.__globals__, names))
    else:
        yield function.__qualname__
    yield from (cell.cell_contents for cell in function.__closure__ or ())


def _named(scope: Mapping[str, Any], names: list[str]) -> Iterator[Any]:
    """The globals of those names, and the like attributes of a user's module among them."""
    for value in (scope[name] for name in names if name in scope):
        if isinstance(value, ModuleType) and _is_users(value.__name__):
            yield [vars(value)[name] for name in names if name in vars(value)]
        else:
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_users(module: str | None) -> bool:
    if (module or "").partition(".")[0] in (*_OWN_PACKAGES, *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return not (file.startswith(_LIBRARIES) or "-packages" in file)
