"""How far apart two weighted samples are, and how much they can tell."""

import math
from dataclasses import replace

import numpy as np

from lrbench._utils.threads import limit_pools
from lrbench.core.folds import assign_folds, independent_count
from lrbench.core.rows import Rows

Estimate = tuple[float, float]  # a value and its standard error
MIN_DESIGN_EFFECT = 0.25
PROBED_COLUMNS = 32


def two_samples(numerator: np.ndarray | Rows, denominator: np.ndarray | Rows) -> Rows:
    """Labelled rows, from two matrices or from two sets of rows whose labels are replaced."""
    first, second = (
        replace(side, y=np.full(len(side), label))
        if isinstance(side, Rows)
        else Rows(side, np.full(len(side), label))
        for side, label in ((numerator, True), (denominator, False))
    )
    groups = [side.group for side in (first, second) if side.group is not None]
    if len(groups) == 1:  # the other's rows are groups of one
        first, second = (
            side
            if side.group is not None
            else replace(side, group=groups[0].max() + 1 + np.arange(len(side)))
            for side in (first, second)
        )
    return first + second


def classifier_auc(training: Rows, test: Rows, seed: int = 0) -> Estimate:
    """Boosted trees' AUC on the test rows, and its standard error if the samples are alike."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    # Binned here, since scikit-learn is slow to bin weighted rows.
    edges = np.quantile(training.X, np.linspace(0, 1, 128), axis=0, method="lower").T
    training, test = (
        replace(rows, X=np.stack(list(map(np.searchsorted, edges, rows.X.T)), axis=1))
        for rows in (training.balanced(), test)
    )
    stops = independent_count(training) >= 100
    validation = {}
    booster = HistGradientBoostingClassifier(
        max_iter=300 if stops else 30, early_stopping=stops, random_state=seed
    )
    # Trees cannot take negative weights, but any classifier gives a valid test.
    if stops:
        is_held = assign_folds(training, seed, most=10) == 0
        held = training[is_held]
        training = training[~is_held]
        validation = {"X_val": held.X, "y_val": held.y, "sample_weight_val": held.weights().clip(0)}
    with limit_pools("openmp"):  # on a busy machine, more threads only wait for each other
        booster.fit(training.X, training.y, training.weights().clip(0), **validation)
        score = booster.decision_function(test.X)
    return weighted_auc(score, test), pair_noise(test, score[:, None]) / math.sqrt(12)


def class_shares(values: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The numerator's and the denominator's share of weight at each distinct value, ascending."""
    distinct, place = np.unique(values, return_inverse=True)
    weight = rows.weights()
    above, below = (
        np.bincount(place[side], weight[side], len(distinct)) / weight[side].sum()
        for side in (rows.y, ~rows.y)
    )
    return above, below


def weighted_auc(score: np.ndarray, rows: Rows) -> float:
    """The chance that a numerator row outscores a denominator row. It takes negative weights.

    >>> weighted_auc(np.array([2, 0, 1]), Rows(np.zeros((3, 1)), np.array([True, True, False])))
    0.5
    """
    above, below = class_shares(score, rows)
    return float(above @ (np.cumsum(below) - below / 2))


def auc_with_error(score: np.ndarray, rows: Rows) -> Estimate:
    """With the error of DeLong, DeLong and Clarke-Pearson (1988), counting each group once."""
    above, below = class_shares(score, rows)
    place = np.unique(score, return_inverse=True)[1]
    auc = weighted_auc(score, rows)
    wins = np.where(
        rows.y, (np.cumsum(below) - below / 2)[place], 1 - (np.cumsum(above) - above / 2)[place]
    )
    return auc, float(np.linalg.norm(rows.by_group(rows.shares() * (wins - auc))))


def weighted_ks(values: np.ndarray, rows: Rows) -> float:
    """The largest distance between the two samples' cumulative distributions."""
    above, below = class_shares(values, rows)
    return float(np.abs(np.cumsum(above - below)).max())


def effective_size(weight: np.ndarray) -> float:
    """Kish's (sum w)^2 / sum w^2: the number of unweighted rows that would be as precise.

    >>> effective_size(np.array([1.0, 1.0, 0.0]))
    2.0
    """
    weight = weight / np.abs(weight).max()
    return float(weight.sum() ** 2 / (weight**2).sum())


def design_effect(rows: Rows, X: np.ndarray | None = None) -> float:
    """How many times the groups raise the variance of a difference between the samples' means.

    It is about a group's size if its rows are alike, 1 if they are unrelated, and below 1 if the
    same rows are in both samples. The means are those of the ranks in each column of `X`.
    """
    if rows.group is None:
        return 1.0
    shares = rows.shares()
    effects = []
    X = rows.X if X is None else X
    for column in (X[:, index] for index in range(min(X.shape[1], PROBED_COLUMNS))):
        sample = np.sort(column[:: len(column) // 1000 + 1])
        rank = np.searchsorted(sample, column) / len(sample)
        means = [shares[side] @ rank[side] for side in (rows.y, ~rows.y)]
        terms = shares * np.where(rows.y, rank - means[0], means[1] - rank)
        if np.ptp(rank):
            effects.append(np.square(rows.by_group(terms)).sum() / (terms @ terms + 1e-300))
    return max(float(np.mean(effects or 1)), MIN_DESIGN_EFFECT)


def pair_noise(rows: Rows, X: np.ndarray) -> float:
    """sqrt(1/m + 1/n) of the samples' effective sizes: the scale of chance in a two-sample test."""
    return float(np.linalg.norm(rows.shares())) * math.sqrt(max(1, design_effect(rows, X)))


def sample_mean(values: np.ndarray, rows: Rows) -> Estimate:
    """The weighted mean over rows of one sample."""
    shares = rows.weights() / rows.weights().sum()
    mean = float(shares @ values)
    return mean, float(np.linalg.norm(rows.by_group(shares * (values - mean))))


def balanced_mean(values: np.ndarray, rows: Rows) -> Estimate:
    """The average of the two samples' weighted means."""
    shares = rows.shares()
    above, below = (shares[side] @ values[side] for side in (rows.y, ~rows.y))
    terms = shares * (values - np.where(rows.y, above, below))
    return float(above + below) / 2, float(np.linalg.norm(rows.by_group(terms))) / 2
