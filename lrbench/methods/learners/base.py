"""The small interface that the benchmark and the estimator see."""

import inspect
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrbench._utils import progress
from lrbench._utils.digests import digest
from lrbench._utils.threads import in_threads
from lrbench.core.rows import Rows

if TYPE_CHECKING:
    from lrbench.methods.protocol import Protocol


class Model(ABC):
    """A fitted estimate of ln r(x) = ln p(x | numerator) - ln p(x | denominator).

    Attributes:
        epochs: How long it trained.
        diverged: Whether training failed. The benchmark then counts it, and gives it no scores.

    Examples:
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
        """The estimate.

        Args:
            X: Rows (n, D).

        Returns:
            An array (n,).
        """


class Learner(ABC):
    """A way to estimate a ratio. To add one, set `name` and write `fit`.

    Attributes:
        name: What tables and files call it.
        signed_weights: Whether it can take negative weights.
        thread_safe: Whether several threads may call `fit` at once.

    Examples:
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
    takes_derived_columns: bool = False  # a user's learner may count on its columns
    takes_single_rows: bool = False  # of a class, which leaves none to hold out
    # Recorded with each result.
    engine: str = "custom"
    device: str = "cpu"
    protocol: "Protocol | None" = None
    revision: int = 1  # raised when one of the package's learners comes to compute something else

    @abstractmethod
    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        """Train one model. The two classes weigh the same, so log odds are the log ratio.

        Args:
            training: The rows to learn from. Any split of them must keep each `group` whole.
            validation: Other rows, which may choose when to stop.
            seed: The source of all randomness.

        Returns:
            Anything with a `log_ratio(X)`.
        """

    def stack_size(self, rows: int) -> int:
        """How many members `fit_members` would like at once, for a dataset of so many `rows`."""
        return 1

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        """Members of a benchmark ensemble: a model for each of the `seeds`, as `fit` gives it."""
        return [self.fit(training, validation, seed) for seed in seeds]

    def fit_folds(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Model]:
        """Members of an estimator: member k does not train on the `rows` whose `fold` (n,) is k."""
        seeds = np.random.SeedSequence(seed).generate_state(fold.max() + 1)

        def fit(k: int) -> Model:
            with progress.stage(f"fold {k + 1} of {len(seeds)}", 1 / len(seeds)):
                return self.fit(rows[fold != k], rows[fold == k], int(seeds[k]))

        jobs = [partial(fit, k) for k in range(len(seeds))]
        return in_threads(jobs) if self.thread_safe else [job() for job in jobs]

    def ending_by(self, deadline: float, rows: int, columns: int) -> "Learner":
        """One whose fit and checks end by that `time.perf_counter`, if this method can hurry."""
        return self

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
