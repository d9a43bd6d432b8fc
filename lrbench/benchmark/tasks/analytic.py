"""The tasks whose densities have a closed form."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lrbench.benchmark.tasks.base import Task
from lrbench.errors import InputError

MAX_DIMENSION = 1024


def linear(X: np.ndarray) -> np.ndarray:
    return X


def quadratic(X: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(X.shape[1])
    return np.hstack([X, X[:, i] * X[:, j]])


def log_odds_terms(X: np.ndarray) -> np.ndarray:
    X = X.clip(1e-9, 1 - 1e-9)  # float32 rows can round to an end of the interval
    return np.hstack([np.log(X), np.log1p(-X)])


def gaussians(name: str, mean: ArrayLike, *covariances: ArrayLike) -> Task:
    """Normals at +mean and -mean, with unit covariance unless both covariances are given."""
    centre = np.asarray(mean, float)
    # A Cholesky factor is unique, so the rows do not depend on the linear algebra library.
    first, second = (
        stats.Covariance.from_cholesky(np.linalg.cholesky(np.asarray(covariance, float)))
        for covariance in covariances or 2 * [np.eye(len(centre))]
    )
    return Task(
        name,
        stats.multivariate_normal(centre, first),
        stats.multivariate_normal(-centre, second),
        span=(-6, 6) if len(centre) == 1 else (-2, 2),
        statistics=quadratic if covariances else linear,
    )


def diagonal(d: float) -> Task:
    if d != int(d) or not 1 <= d <= MAX_DIMENSION:
        raise InputError(f"diagonal needs a whole d from 1 to {MAX_DIMENSION}; got d={d:g}")
    return gaussians(f"diagonal:d={d:g}", np.full(int(d), 0.1 / np.sqrt(d)))


ANALYTIC: dict[str, Callable[[], Task]] = {
    "gauss": lambda: Task(
        "gauss", stats.norm(0.1), stats.norm(-0.1), span=(-6, 6), statistics=linear
    ),
    "gamma": lambda: Task(
        "gamma", stats.gamma(6), stats.gamma(5), span=(0.2, 16), statistics=np.log
    ),
    "beta": lambda: Task(
        "beta", stats.beta(3, 2), stats.beta(2, 3), span=(0.02, 0.98), statistics=log_odds_terms
    ),
    "vertical": partial(gaussians, "vertical", [0.1, 0]),
    "slant": partial(gaussians, "slant", np.array([0.1, -0.1]) / np.sqrt(2)),
    "circle": partial(gaussians, "circle", [0.1, 0], np.eye(2), 2 * np.eye(2)),
    "hyperbola": partial(gaussians, "hyperbola", [0.1, 0], np.diag([1, 2]), np.diag([2, 1])),
    "checker": partial(
        gaussians, "checker", [0.1, 0], [[2, -0.25], [-0.25, 1]], [[2, 0.25], [0.25, 1]]
    ),
}
