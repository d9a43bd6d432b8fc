"""The small interface that the benchmark and the estimator see."""

import inspect
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrbench.core import progress
from lrbench.core.digests import digest
from lrbench.core.rows import Rows
from lrbench.core.threads import in_threads

if TYPE_CHECKING:
    from lrbench.core.protocol import Protocol


class Model(ABC):
    """A fitted estimate of ln r(x) = ln p(x | numerator) - ln p(x | denominator).

    `epochs` is how long it trained. One that has `diverged` is counted as a failure.

    >>> class Slope(Model):
    ...     def log_ratio(self, X):
    ...         return 0.2 * X[:, 0]
    >>> Slope().log_ratio(np.array([[1.0], [2.0]]))
    array([0.2, 0.4])
    """

    epochs: int = 0
    diverged: bool = False

    @abstractmethod
    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        """The log ratio (n,) of rows X (n, D)."""


class Learner(ABC):
    """A way to estimate a ratio. To add one, set `name` and write `fit`.

    `fit` must draw all its randomness from `seed`, and return a `Model`. The benchmark gives it
    unweighted rows of two equally likely classes; `RatioEstimator` gives it weighted rows that
    balance the classes, and whose `group` any split of its own must keep whole. Set
    `signed_weights` if it can take negative weights, and `thread_safe` if threads may share it.

    >>> class Unity(Learner, Model):
    ...     name = "unity"
    ...     def fit(self, training, validation, seed):
    ...         return self
    ...     def log_ratio(self, X):
    ...         return np.zeros(len(X))
    >>> rows = Rows(np.zeros((4, 1)), np.arange(4) < 2)
    >>> len(Unity().fit_folds(rows, fold=np.array([0, 1, 0, 1]), seed=0))
    2
    """

    name: str = "learner"
    signed_weights: bool = False
    thread_safe: bool = False
    # Recorded with each result.
    engine: str = "custom"
    device: str = "cpu"
    protocol: "Protocol | None" = None
    revision: int = 1  # raised when one of the package's learners comes to compute something else

    @abstractmethod
    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        """One model of the `training` rows. The `validation` rows may choose when to stop."""

    def stack_size(self, rows: int) -> int:
        """How many members `fit_members` would like at once."""
        return 1

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        """Members of a benchmark ensemble."""
        return [self.fit(training, validation, seed) for seed in seeds]

    def fit_folds(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Model]:
        """Members of an estimator: member k does not train on the rows of fold k."""
        seeds = np.random.SeedSequence(seed).generate_state(fold.max() + 1)

        def fit(k: int) -> Model:
            with progress.stage(f"fold {k + 1} of {len(seeds)}", 1 / len(seeds)):
                return self.fit(rows[fold != k], rows[fold == k], int(seeds[k]))

        jobs = [partial(fit, k) for k in range(len(seeds))]
        return in_threads(jobs) if self.thread_safe else [job() for job in jobs]

    def identity(self) -> str:
        """Whatever shapes the results besides the name, the protocol and the revision."""
        import joblib

        if type(self).__module__.startswith("lrbench."):
            return ""
        try:
            source = Path(inspect.getfile(type(self))).read_text(encoding="utf-8")
            return digest(source, str(joblib.hash(vars(self))))
        except Exception:  # defined in a notebook, or holding something that cannot be hashed
            return secrets.token_hex()  # so its results are never reused
