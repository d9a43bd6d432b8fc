"""A factor that counts a region less where positive and negative weights cancel in it."""

import numpy as np
from threadpoolctl import threadpool_limits

from lrbench.core.rows import Rows
from lrbench.stats.logloss import LogLoss
from lrbench.stats.resampling import systematic

MIN_NEGATIVE_ROWS, MAX_ROWS = 30, 100_000
MIN_NET_SHARE = 0.05


def net_weight_share(rows: Rows) -> np.ndarray:
    """For each row h(x): the share of the absolute weight near x that does not cancel, of mean 1.

    A factor of the weights that both samples share leaves their ratio as it is. But a region's
    noise grows as 1 / h, so with it a summed loss is a log likelihood again, and a fit no longer
    chases that noise.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    weight, rng = rows.balanced().weights(), np.random.default_rng(0)
    if np.sum(weight < 0) < MIN_NEGATIVE_ROWS:
        return np.ones(len(rows))
    count = min(len(rows), MAX_ROWS)
    # Resampled, since scikit-learn is slow to bin weighted rows.
    drawn = systematic(np.abs(weight), count, rng.random())
    is_negative = weight[drawn] < 0
    if is_negative.sum() < MIN_NEGATIVE_ROWS:
        return np.ones(len(rows))
    trees = HistGradientBoostingClassifier(
        max_iter=40,
        max_leaf_nodes=4,
        min_samples_leaf=max(20, count // 100),
        learning_rate=0.2,
        early_stopping=False,
        random_state=0,
    )
    with threadpool_limits(1, "openmp"):
        negative_share = trees.fit(rows.X[drawn], is_negative).predict_proba(rows.X)[:, 1]
    net_share = (1 - 2 * negative_share).clip(MIN_NET_SHARE)
    return net_share * (weight.sum() / (weight @ net_share))


def log_losses(log_ratio: np.ndarray, rows: Rows, factor: np.ndarray) -> np.ndarray:
    """Each row's log loss: bounded if weights are negative, and `factor` times as far from ln 2."""
    losses = LogLoss.for_weights(rows.shares())(log_ratio, rows.y)
    return np.log(2) + factor * (losses - np.log(2))
