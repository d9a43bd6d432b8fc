"""Benchmark likelihood-ratio estimators on known ratios, and use the winner on your own data.

The names in `__all__` and the classes in `lrbench.errors` are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrbench.benchmark import run, search
    from lrbench.estimator import RatioEstimator
    from lrbench.learners.base import Learner, Model
    from lrbench.losses import Loss
    from lrbench.protocol import Protocol
    from lrbench.tasks import Task, get_task

__version__ = "0.1.0"
__all__ = [
    "Learner",
    "Loss",
    "Model",
    "Protocol",
    "RatioEstimator",
    "Task",
    "get_task",
    "run",
    "search",
]

# Loaded on first use, so that `import lrbench` and `lrbench --help` do not wait for torch.
_MODULES = {
    "Learner": "learners.base",
    "Loss": "losses",
    "Model": "learners.base",
    "Protocol": "protocol",
    "RatioEstimator": "estimator",
    "Task": "tasks",
    "get_task": "tasks",
    "run": "benchmark",
    "search": "benchmark",
}


def __getattr__(name: str) -> Any:
    if name == "errors":
        return importlib.import_module("lrbench.errors")
    if name not in _MODULES:
        raise AttributeError(f"module 'lrbench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lrbench.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
