"""The best that the data allow: a logistic fit of the task's own parametric family."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrbench._utils.digests import digest
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.learners.base import Learner, Model
from lrbench.tasks import Task

Statistics = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Family(Model):
    """ln r = statistics(x) . slopes + offset."""

    statistics: Statistics
    slopes: np.ndarray
    offset: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.statistics(X.astype(float)) @ self.slopes + self.offset


class Oracle(Learner):
    """It needs no validation, so it fits all N rows, and all its members are alike."""

    name = "oracle"
    engine = "scikit-learn"
    revision = 1

    def __init__(self, task: Task | None) -> None:
        if task is None:
            raise InputError("oracle needs a task's true family, so it cannot fit your own data")
        if task.statistics is None:
            raise InputError(f"oracle needs a parametric family, and {task.name} has none")
        self.task, self.statistics = task, task.statistics

    def identity(self) -> str:
        return digest(self.statistics(self.task.sample(16)[0]).astype(np.float32))

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from sklearn.linear_model import LogisticRegression

        rows = training + validation
        fit = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-9)
        fit.fit(self.statistics(rows.X.astype(float)), rows.y)
        # The ratio of normalised densities does not include the coin's chance imbalance.
        imbalance = np.log(rows.y.sum() / (~rows.y).sum())
        return Family(self.statistics, fit.coef_[0], float(fit.intercept_[0] - imbalance))
