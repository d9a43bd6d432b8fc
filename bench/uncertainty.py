"""Compares ways to state a ratio's error: `python -m bench.uncertainty [ROWS [METHOD]]`.

docs/uncertainty.md has the method and the figures.
"""

import sys
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import lrbench
from bench.auto import DRAWS, sample, timed
from lrbench.benchmark.results import metrics
from lrbench.core.rows import Rows

TASKS = ("gauss", "circle", "tilted-smooth", "clustered", "heavy-tails", "edges")
REPLICAS, REFITS = 200, 16


def ours(model: lrbench.RatioEstimator, rows: Rows, X: np.ndarray) -> np.ndarray:
    return model.log_ratio_replicas(X, REPLICAS)


def members(model: lrbench.RatioEstimator, rows: Rows, X: np.ndarray) -> np.ndarray:
    return model._model.by_member(X)


def sandwich(model: lrbench.RatioEstimator, rows: Rows, X: np.ndarray) -> np.ndarray:
    """Of a constant and the frozen members' shares (Benevedes and Thaler, arXiv:2506.00113)."""
    fitted, tested = (np.vstack([np.ones(len(x)), members(model, rows, x)]) for x in (rows.X, X))
    p, weight = special.expit(model.log_ratio(rows.X)), rows.shares()
    bread = np.linalg.pinv(fitted * weight * p * (1 - p) @ fitted.T)
    covariance = bread @ (fitted * np.square(weight * (rows.y - p)) @ fitted.T) @ bread
    shifts = np.random.default_rng(0).multivariate_normal(0 * bread[0], covariance, REPLICAS)
    return model.log_ratio(X) + shifts @ tested


def bootstrap(model: lrbench.RatioEstimator, rows: Rows, X: np.ndarray) -> np.ndarray:
    counts = np.random.default_rng(0).poisson(size=(REFITS, len(rows)))
    refits = (lrbench.RatioEstimator(model.method, random_state=k) for k in range(REFITS))
    return np.array(
        [m.fit(rows.X, rows.y, c).log_ratio(X) for m, c in zip(refits, counts, strict=True)]
    )


WAYS: tuple[Callable[..., np.ndarray], ...] = (ours, members, sandwich, bootstrap)


def scores(task: str, draw: int, size: int, method: str) -> list[dict[str, float | str]]:
    rows = sample(task, size, draw)[0]
    X, y = lrbench.get_task(task).scored_rows(draw)
    X, below, truth = X[:5000], y[:5000] == 0, lrbench.get_task(task).log_ratio(X[:5000])
    model = timed(lrbench.RatioEstimator(method, random_state=0).fit, rows.X, rows.y)[0]
    estimate = timed(model.log_ratio, X)[0]
    return [
        {"way": way.__name__, "task": task}
        | metrics.coverage(truth, estimate, timed(way, model, rows, X)[0], X, below)
        for way in WAYS
    ]


def main(size: str = "5000", method: str = "auto") -> None:
    jobs = (delayed(scores)(*job, int(float(size)), method) for job in product(TASKS, DRAWS))
    found = pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])
    by_task = found.groupby(["way", "task"], sort=False).mean()
    by_task["width"] = by_task.rows_stated / by_task.rows_actual
    summary = by_task.groupby("way", sort=False)[["rows_95", "bins_95", "width"]]
    print(summary.agg(["mean", "min", "max"]).round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
