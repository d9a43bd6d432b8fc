"""The error that sampling alone gives each loss, were the task's own family of ratios fitted.

Whatever its link, a proper loss has the slope w(s) (p - y) by the log ratio s, with p = expit(s).
So a loss is just its weighting w. In the family s = f(x) . b, the fitted b has the covariance

    (A^-1 B A^-1 - 4 e e') / N,    A = E[w p (1 - p) f f'],    B = E[w^2 p (1 - p) f f'],

where e marks the constant, whose term falls away since the samples' sizes are known. That is least
for a constant w, which is cross-entropy (Qin, Biometrika 85, 1998).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from lrbench._utils.threads import one_thread
from lrbench.benchmark.studies.params import SEARCH_SEED_OFFSET
from lrbench.benchmark.tasks import Task, get_task
from lrbench.methods.losses import Loss, get_loss
from lrbench.methods.weightings import weighting

METHODS = ("bce-sigmoid", "mse-sigmoid", "mlc-exp", "sqr-exp", "rsqr:r=0.1", "pmse:p=1.25")
INTEGRATED_ROWS = 200_000
MOST_STEPS = 50
SETTLED = 1e-7


def features(task: Task, X: np.ndarray) -> np.ndarray:
    """f(x), with the constant first."""
    assert task.statistics
    return np.c_[np.ones(len(X)), task.statistics(X)]


def sandwich(loss: Loss, f: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """N times the covariance (K, K), from features (n, K) and log ratios (n,) of the mixture."""
    w = weighting(loss, truth)
    variance = special.expit(truth) * special.expit(-truth)
    bread = np.linalg.inv((f.T * (w * variance)) @ f / len(f))
    meat = (f.T * (w**2 * variance)) @ f / len(f)
    covariance = bread @ meat @ bread
    # These rows' own mean of 2 p stands for its expectation, 1, so that the difference is exact.
    covariance[0, 0] -= 1 / (special.expit(truth).mean() * special.expit(-truth).mean())
    return covariance


def fit_family(loss: Loss, f: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients (K,) with the least loss on two equally weighted samples, by scoring."""
    share = np.where(y, 1 / y.sum(), 1 / (~y).sum())
    coefficients = np.zeros(f.shape[1])
    for _ in range(MOST_STEPS):
        s = f @ coefficients
        p = special.expit(s)
        weight = share * weighting(loss, s)
        step = np.linalg.solve((f.T * (weight * p * (1 - p))) @ f, (weight * (p - y)) @ f)
        coefficients -= step / max(1, np.abs(step).max())
        if np.abs(step).max() < SETTLED:
            break
    return coefficients


def sampling_errors(name: str, samples: int, repeats: int) -> list[dict[str, Any]]:
    """For each loss, the RMS error of the log ratio at this size: by formula, and by fits."""
    task = get_task(name)
    X, _ = task.sample(INTEGRATED_ROWS, SEARCH_SEED_OFFSET - 1)
    f = features(task, X)
    truth = task.log_ratio(X)
    exact = np.linalg.lstsq(f, truth)[0]
    moments = f.T @ f / len(f)
    losses = {method: get_loss(method) for method in METHODS}
    squares: dict[str, list[float]] = {method: [] for method in METHODS}
    with one_thread():
        for seed in range(repeats):
            X, y = task.sample(samples, seed)
            for method, loss in losses.items():
                miss = fit_family(loss, features(task, X), y == 1) - exact
                squares[method].append(miss @ moments @ miss)
        return [
            {
                "task": name,
                "method": method,
                "formula": float(np.sqrt(np.sum(sandwich(loss, f, truth) * moments) / samples)),
                **_root_mean(squares[method]),
            }
            for method, loss in losses.items()
        ]


def _root_mean(squares: Sequence[float]) -> dict[str, float]:
    root = np.sqrt(np.mean(squares))
    error = np.std(squares, ddof=1) / np.sqrt(len(squares)) / (2 * root)
    return {"simulated": float(root), "simulated_sem": float(error)}
