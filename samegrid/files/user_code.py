"""Loading ``file.py:name``. This runs the file, so it serves only what the command line names."""

import importlib.util
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from samegrid.errors import InputError, suggestion


def names_code(argument: str) -> bool:
    return argument.endswith(".py") or argument.rpartition(":")[0].endswith(".py")


def load_object(argument: str) -> Any:
    file, _, name = argument.rpartition(":")
    if argument.endswith(".py") and not file.endswith(".py"):
        raise InputError(f"say what to take from the file: {argument}:name.")
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location(f"samegrid_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"cannot read {file}: there is no such file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for its neighbours; last, so that they shadow nothing
    try:
        with redirect_stdout(sys.stderr):
            spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"running {file} failed: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        public = [entry for entry in vars(module) if not entry.startswith("_")]
        raise InputError(f"{file} defines no {name!r}. {suggestion(name, public)}")
    return getattr(module, name)
