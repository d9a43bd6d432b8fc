"""What `auto` does with too few rows to hold any out: one firmly penalised linear fit."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads its optimiser on first use
from scipy import special

from lrbench.core.rows import Rows
from lrbench.methods.learners.base import Model

MIN_ROWS = 50
PENALTY = 0.3


@dataclass(frozen=True)
class Linear(Model):
    """ln r = [1, u] . coefficients, for standardised columns u that are cut off at 4."""

    centre: np.ndarray
    spread: np.ndarray
    coefficients: np.ndarray

    def terms(self, X: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(X)), ((X - self.centre) / self.spread).clip(-4, 4)]

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.terms(X) @ self.coefficients


def fit_ridge(rows: Rows) -> Linear:
    weight = rows.weights() / rows.weights().sum()
    centre = np.average(rows.X, 0, np.abs(weight))
    spread = np.sqrt(np.average((rows.X - centre) ** 2, 0, np.abs(weight)))
    spread[np.ptp(rows.X, axis=0) == 0] = np.inf
    design = Linear(centre, spread, np.zeros(0)).terms(rows.X)

    def gradient(coefficients: np.ndarray) -> np.ndarray:
        residuals = special.expit(design @ coefficients) - rows.y
        return (weight * residuals) @ design + PENALTY * coefficients

    return Linear(
        centre, spread, scipy.optimize.root(gradient, np.zeros(design.shape[1]), tol=1e-12).x
    )
