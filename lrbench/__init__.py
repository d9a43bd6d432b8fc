"""Benchmark likelihood-ratio estimators on known ratios, and use the winner on your own data.

The names in `__all__` and the classes in `lrbench.errors` are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lrbench._version import VERSION

if TYPE_CHECKING:
    from lrbench.benchmark.api import run, search
    from lrbench.benchmark.tasks import Task, get_task
    from lrbench.estimation.diagnostics.api import diagnose
    from lrbench.estimation.estimator import RatioEstimator
    from lrbench.inference.analysis import Analysis
    from lrbench.methods.learners.base import Learner, Model
    from lrbench.methods.losses import Loss, get_loss
    from lrbench.methods.protocol import Protocol
    from lrbench.weighting.api import weigh

__version__ = VERSION
__all__ = [
    "Analysis",
    "Learner",
    "Loss",
    "Model",
    "Protocol",
    "RatioEstimator",
    "Task",
    "diagnose",
    "get_loss",
    "get_task",
    "run",
    "search",
    "weigh",
]

# Loaded on first use, so that `import lrbench` and `lrbench --help` do not wait for torch.
_MODULES = {
    "Analysis": "inference.analysis",
    "Learner": "methods.learners.base",
    "Loss": "methods.losses",
    "Model": "methods.learners.base",
    "Protocol": "methods.protocol",
    "RatioEstimator": "estimation.estimator",
    "Task": "benchmark.tasks",
    "diagnose": "estimation.diagnostics.api",
    "get_loss": "methods.losses",
    "get_task": "benchmark.tasks",
    "run": "benchmark.api",
    "search": "benchmark.api",
    "weigh": "weighting.api",
}


def __getattr__(name: str) -> Any:
    if name == "errors":
        return importlib.import_module("lrbench.errors")
    if name not in _MODULES:
        raise AttributeError(f"module 'lrbench' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lrbench.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
