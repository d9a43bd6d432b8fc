"""Small networks and sums of trees, in C where that was built and in NumPy elsewhere."""

import importlib
from functools import cache
from types import ModuleType


@cache
def compiled() -> ModuleType | None:
    """The C module, if it was built and this CPU can run it."""
    try:
        return importlib.import_module("lrbench.methods.kernels._compiled")
    except ImportError:
        return None
