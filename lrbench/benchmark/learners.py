"""The methods of the benchmark: those that users have, and an oracle that is shown the task."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbench._utils import names
from lrbench._utils.digests import digest
from lrbench.benchmark.tasks import Task
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.learners import METHOD_NAMES, Method, get_learner
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.protocol import Protocol

BENCHMARK_METHODS = (*METHOD_NAMES, "oracle")

Statistics = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class FamilyFit(Model):
    """ln r = statistics(x) . slopes + offset."""

    statistics: Statistics
    slopes: np.ndarray
    offset: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.statistics(X.astype(float)) @ self.slopes + self.offset


class Oracle(Learner):
    """The best that the data allow: a logistic fit of the task's own parametric family.

    It needs no validation, so it fits all N rows, and all its members are alike.
    """

    name = "oracle"
    engine = "scikit-learn"
    revision = 1

    def __init__(self, task: Task) -> None:
        if task.statistics is None:
            raise InputError(f"oracle needs a parametric family, and {task.name} has none")
        self.task = task
        self.statistics = task.statistics

    def identity(self) -> str:
        return digest(self.statistics(self.task.sample(16)[0]).astype(np.float32))

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from sklearn.linear_model import LogisticRegression

        rows = training + validation
        fit = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-9)
        fit.fit(self.statistics(rows.X.astype(float)), rows.y)
        # The ratio of normalised densities does not include the coin's chance imbalance.
        imbalance = np.log(rows.y.sum() / (~rows.y).sum())
        return FamilyFit(self.statistics, fit.coef_[0], float(fit.intercept_[0] - imbalance))


def learner_for(
    method: Method,
    task: Task,
    protocol: Protocol | None = None,
    engine: str = "auto",
    device: str = "cpu",
) -> Learner:
    if not isinstance(method, str) or method.partition(":")[0] != Oracle.name:
        return get_learner(method, protocol, engine, device)
    names.check_options(*names.parse(method), [])
    return Oracle(task)
