"""A factor that counts a region less where positive and negative weights cancel in it."""

from itertools import product

import numpy as np

from lrbench._utils.threads import limit_pools
from lrbench.core.arrays import systematic
from lrbench.core.folds import assign_folds
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows

REVISION = 2  # of how methods treat negative weights; raising it makes only such results stale
MIN_NEGATIVE_ROWS = 30
MAX_ROWS = 50_000
MIN_NET_SHARE = 0.03


def net_weight_share(rows: Rows) -> np.ndarray:
    """For each row h(x): the share of the absolute weight near x that does not cancel, of mean 1.

    A factor of the weights that both samples share leaves their ratio as it is. But a region's
    noise grows as 1 / h, so with it a summed loss is a log likelihood again, and a fit no longer
    chases that noise.
    """
    return common_share(rows, net_shares(rows))


def net_shares(rows: Rows) -> np.ndarray:
    """That share in the denominator and in the numerator, (2, n)."""
    weight = rows.weights()
    shares = np.ones((2, len(rows)))
    if np.sum(weight < 0) < MIN_NEGATIVE_ROWS:
        return shares
    # A row's own sign must not count, or chance excesses of positive rows would weigh more.
    fold = assign_folds(rows, seed=0)
    for k, label in product(np.unique(fold), (0, 1)):
        seen = (rows.y == label) & (fold != k)
        if (weight[seen] < 0).any():
            negative = _negative_share(rows.X[seen], weight[seen], rows.X[fold == k])
            shares[label, fold == k] = (1 - 2 * negative).clip(MIN_NET_SHARE)
    return shares


def common_share(rows: Rows, shares: np.ndarray) -> np.ndarray:
    """The samples' noises add, so it is a harmonic mean of their `shares`."""
    if (shares == 1).all():
        return shares[0]
    weight = rows.balanced().weights()
    sizes = np.bincount(rows.y, weight**2) / np.bincount(rows.y, np.abs(weight))
    share = 1 / (sizes @ (1 / shares))
    return share * (weight.sum() / (weight @ share))


def _negative_share(X: np.ndarray, weight: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of the absolute weight near each of the `others`."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    count = min(len(X), MAX_ROWS)
    # Resampled, since scikit-learn is slow to bin weighted rows.
    drawn = systematic(np.abs(weight), count, 0.5)
    is_negative = weight[drawn] < 0
    if min(is_negative.sum(), (~is_negative).sum()) < MIN_NEGATIVE_ROWS / 3:
        return np.full(len(others), is_negative.mean())
    trees = HistGradientBoostingClassifier(
        max_iter=25,
        max_leaf_nodes=4,
        min_samples_leaf=max(20, count // 100),
        learning_rate=0.2,
        max_bins=32,
        early_stopping=False,
        random_state=0,
    )
    with limit_pools("openmp"):
        return trees.fit(X[drawn], is_negative).predict_proba(others)[:, 1]


def log_losses(log_ratio: np.ndarray, rows: Rows, factor: np.ndarray) -> np.ndarray:
    """Each row's log loss: bounded if weights are negative, and `factor` times as far from ln 2."""
    losses = LogLoss.for_weights(rows.shares())(log_ratio, rows.y)
    return np.log(2) + factor * (losses - np.log(2))
