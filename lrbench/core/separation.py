"""How well boosted trees tell two samples apart."""

import numpy as np

from lrbench.core.rows import Rows


def two_samples(numerator: np.ndarray, denominator: np.ndarray) -> Rows:
    labels = np.arange(len(numerator) + len(denominator)) < len(numerator)
    return Rows(np.concatenate([numerator, denominator]), labels)


def classifier_auc(training: Rows, test: Rows, seed: int = 0) -> tuple[float, float]:
    """The AUC on the test rows, and its standard error if the samples are alike."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    training = training.balanced()
    booster = HistGradientBoostingClassifier(
        max_iter=300, early_stopping=bool(min(np.bincount(training.y)) >= 100), random_state=seed
    )
    # Trees cannot take negative weights, but any classifier gives a valid test.
    booster.fit(training.X, training.y, training.weights().clip(0))
    weight = test.weights()
    sizes = [effective_size(weight[side]) for side in (test.y, ~test.y)]
    error = np.sqrt((1 / sizes[0] + 1 / sizes[1]) / 12)
    return weighted_auc(booster.decision_function(test.X), test), float(error)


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
    """Unlike scikit-learn's, this takes negative weights."""
    above, below = class_shares(score, rows)
    return float(above @ (np.cumsum(below) - below / 2))


def weighted_ks(values: np.ndarray, rows: Rows) -> float:
    """The largest distance between the two samples' cumulative distributions."""
    above, below = class_shares(values, rows)
    return float(np.abs(np.cumsum(above - below)).max())


def effective_size(weight: np.ndarray) -> float:
    """Kish's: the number of unweighted rows that would be as precise."""
    weight = weight / np.abs(weight).max()
    return float(weight.sum() ** 2 / (weight**2).sum())
