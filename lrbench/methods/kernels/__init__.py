"""Small networks and sums of trees, in C where that was built and in NumPy elsewhere."""

import importlib
import warnings
from functools import cache
from types import ModuleType

from lrbench.errors import FallbackWarning


@cache
def compiled() -> ModuleType | None:
    """The C module, if it was built and this CPU can run it. If not, it says why, once."""
    try:
        return importlib.import_module("lrbench.methods.kernels._compiled")
    except ModuleNotFoundError:
        why = "were not built. Install GCC or Clang and Python's headers, then reinstall lrbench"
    except ImportError as error:
        why = f"cannot run ({error}). Use a machine that has AVX2 or NEON, and install it there"
    message = f"NumPy is used, which takes about twice as long, as lrbench's C kernels {why}"
    warnings.warn(message, FallbackWarning, stacklevel=1)
    return None
