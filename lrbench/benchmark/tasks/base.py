"""A task: two distributions whose ratio is known."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from lrbench._utils.digests import digest
from lrbench.core.rows import Rows
from lrbench.errors import InputError

TEST_ROWS = 100_000
CHUNK = 2**16  # rows handled at a time, to bound memory


@dataclass(frozen=True, eq=False)
class Task:
    """Two distributions, whose ratio is therefore known.

    Args:
        name: What tables and files call it.
        numerator: A scipy distribution, or any object with its `rvs` and `logpdf` or `logpmf`.
        denominator: Another, which must cover the numerator's range.
        span: The range that figures show on each axis. By default it is read from the data.
        statistics: Maps rows (n, D) to the features in which the log ratio is linear. Only the
            method `oracle` needs it.

    Examples:
        >>> from scipy import stats
        >>> task = Task("shifted", stats.norm(1), stats.norm(0))
        >>> X, y = task.sample(100)
        >>> X.shape, task.dimension
        ((100, 1), 1)
        >>> task.log_ratio([[0.5], [1.5]]).round(9)
        array([0., 1.])
    """

    name: str
    numerator: Any
    denominator: Any
    _: KW_ONLY
    span: tuple[float, float] | None = None
    statistics: Callable[[np.ndarray], np.ndarray] | None = None

    scored_size: ClassVar[int] = TEST_ROWS
    probe_size: ClassVar[int] = 256
    has_negative_weights: ClassVar[bool] = False

    @cached_property
    def dimension(self) -> int:
        """The number of columns, D."""
        rng = np.random.default_rng(0)
        first, second = (
            _draw(side, 2, rng).shape[1] for side in (self.numerator, self.denominator)
        )
        if first != second:
            raise InputError(
                f"{self.name}: the two distributions have {first} and {second} columns"
            )
        return first

    def sample(
        self, n: int, seed: int | np.random.SeedSequence = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, each from the numerator or the denominator by a fair coin.

        Args:
            n: The number of rows.
            seed: Fixes them.

        Returns:
            The rows X (n, D), and the labels y (n,), which are 1 for the numerator and else 0.

        Raises:
            InputError: If `n` is negative.
        """
        if n < 0:
            raise InputError(f"cannot sample {n} rows")
        rng = np.random.default_rng(seed)
        X = np.empty((n, self.dimension))
        y = rng.integers(0, 2, n)
        for start in range(0, n, CHUNK):
            rows = X[start : start + CHUNK]
            labels = y[start : start + CHUNK]
            for label, side in ((1, self.numerator), (0, self.denominator)):
                chosen = labels == label
                if chosen.any():
                    rows[chosen] = _draw(side, int(chosen.sum()), rng)
        return X, y

    def usual_samples(self) -> int:
        """The rows of a benchmark that does not say how many."""
        return 1_000_000

    def training_rows(self, n: int, seed: int) -> Rows:
        """What the benchmark's learners are given."""
        X, y = self.sample(n, seed)
        return Rows(X, y == 1)

    def scored_rows(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows to score on, none of which is ever trained on."""
        return self.sample(self.scored_size, np.random.SeedSequence(seed, spawn_key=(1,)))

    def log_ratio(self, X: ArrayLike) -> np.ndarray:
        """The true ln(numerator density / denominator density).

        Args:
            X: Rows (n, D), or values (n,) if there is one column.

        Returns:
            An array (n,). It is NaN where both densities are zero.

        Raises:
            InputError: If `X` has another shape.
        """
        X = np.asarray(X)
        if X.ndim == 1 and self.dimension == 1:
            X = X[:, None]
        if X.ndim != 2 or X.shape[1] != self.dimension:
            raise InputError(
                f"{self.name} takes rows of shape (n, {self.dimension}), not {X.shape}"
            )
        result = np.empty(len(X))
        for start in range(0, len(X), CHUNK):
            above, below = self.log_densities(X[start : start + CHUNK].astype(float))
            with np.errstate(invalid="ignore"):  # outside both supports the ratio is NaN
                result[start : start + CHUNK] = above - below
        return result

    def log_densities(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numerator's and the denominator's log density (n,) at rows X (n, D)."""
        return _log_density(self.numerator, X), _log_density(self.denominator, X)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the task's rows or its ratio do."""
        X, y = self.sample(self.probe_size)
        return digest(X.astype(np.float32), y, self.log_ratio(X).astype(np.float32), str(self.span))


def _draw(distribution: Any, n: int, rng: np.random.Generator) -> np.ndarray:
    if hasattr(distribution, "rvs"):
        rows = distribution.rvs(size=n, random_state=rng)
    elif hasattr(distribution, "sample"):  # scipy's newer classes, such as scipy.stats.Normal
        rows = distribution.sample(n, rng=rng)
    else:
        raise InputError(f"{distribution!r} is no scipy distribution: it has no rvs method")
    return np.reshape(rows, (n, -1))


def _log_density(distribution: Any, X: np.ndarray) -> np.ndarray:
    function = getattr(distribution, "logpdf", None) or distribution.logpmf
    return function(X[:, 0] if X.shape[1] == 1 else X)
