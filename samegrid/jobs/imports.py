"""Importing a large library quickly."""

import gc
import sys
from importlib import import_module


def preload(module: str) -> None:
    """Import a large library without the collector, which would scan it again and again."""
    if module in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module(module)
    finally:
        gc.freeze()
        gc.enable()
