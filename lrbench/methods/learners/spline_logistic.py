"""Logistic regression on splines of each column, as a peer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.methods.crossfit import FoldAveraging
from lrbench.methods.learners.base import Model

DEGREE = 3
KNOTS = (5, 12)  # a column, at its quantiles; five is scikit-learn's default
INVERSE_PENALTIES = np.logspace(-3, 1.5, 10)


@dataclass(frozen=True)
class Splines(Model):
    """A sum of a cubic spline of each column, which is constant beyond the column's `knots`."""

    knots: Sequence[np.ndarray]
    coefficients: np.ndarray
    offset: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return _basis(X, self.knots) @ self.coefficients + self.offset


def _basis(X: np.ndarray, knots: Sequence[np.ndarray]) -> sparse.csr_array:
    columns = [
        BSpline.design_matrix(x.clip(own[0], own[-1]), np.pad(own, DEGREE, "edge"), DEGREE)
        for x, own in zip(X.T.astype(float), knots, strict=True)
    ]
    return sparse.hstack(columns, format="csr")


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    found = np.unique(np.quantile(values.astype(float), np.linspace(0, 1, count)))
    return found if len(found) > 1 else np.r_[found, found + 1 + abs(found)]


class SplineLogistic(FoldAveraging):
    """The held-out loss picks the number of knots, and weakens the ridge penalty while it gains."""

    name = "spline-logistic"
    engine = "scikit-learn"
    revision = 1

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from sklearn.linear_model import LogisticRegression

        fits = []
        score = LogLoss.for_weights(validation.weights())
        for count in KNOTS:
            knots = [_knots(column, count) for column in training.X.T]
            seen = _basis(training.X, knots)
            held_out = _basis(validation.X, knots)
            logistic = LogisticRegression(max_iter=1000, warm_start=True)
            least = np.inf
            for inverse in INVERSE_PENALTIES:
                logistic.set_params(C=inverse).fit(seen, training.y, training.weight)
                logit = logistic.decision_function(held_out)
                loss = score.total(logit, validation.y, validation.weights())
                fits.append(
                    (loss, Splines(knots, logistic.coef_[0].copy(), logistic.intercept_[0]))
                )
                least = min(least, loss)
                if loss > least + 1:
                    break
        return min(fits, key=lambda fit: fit[0])[1]
