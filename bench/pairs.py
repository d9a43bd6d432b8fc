"""Pairs with the traits of real data and a known ratio, for trying `auto` and its rivals."""

import numpy as np
from scipy import special

from lrbench import Task


class Tilted:
    """A base distribution, thinned by an acceptance between 0 and 1."""

    def __init__(self, base, acceptance):
        self.base, self.acceptance = base, acceptance
        self.mass = acceptance(base(np.random.default_rng(0), 1_000_000).T).mean()

    def rvs(self, size, random_state):
        X = self.base(random_state, int(1.3 * size / self.mass) + 200)
        return X[random_state.random(len(X)) < self.acceptance(X.T)][:size]

    def logpdf(self, X):
        """Up to the base's density, which cancels in the ratio."""
        return np.log(self.acceptance(np.reshape(X, (len(X), -1)).T) / self.mass)


def pair(name, base, logit):
    """Two samples whose log ratio is `logit` of the columns, plus a constant."""
    numerator = Tilted(base, lambda x: special.expit(logit(x)))
    return Task(name, numerator, Tilted(base, lambda x: special.expit(-logit(x))))


def normal(columns):
    return lambda rng, n: rng.normal(size=(n, columns))


def heavy(rng, n):
    return np.c_[rng.standard_cauchy(n), rng.lognormal(0, 3, n), rng.pareto(1.5, n)]


def counts(rng, n):
    return np.c_[rng.poisson(4, n), rng.integers(0, 2, n), rng.integers(0, 20, n)].astype(float)


def scales(rng, n):
    return np.c_[1e9 + 1e6 * rng.normal(size=n), 1e-8 * rng.normal(size=n), np.full(n, 7.0)]


def dirty(rng, n):
    X = rng.normal(size=(n, 3))
    X[rng.random(n) < 0.1, 0] = -999
    X[rng.random(n) < 0.01, 1] *= 1e5
    X[rng.random(n) < 0.3, 2] = 0
    return X


def dirty_logit(x):
    first = np.where(x[0] == -999, -0.7, 0.5 * x[0])
    return first + np.where(np.abs(x[1]) > 6, 0, 0.4 * x[1] * x[2]) + 0.5 * (x[2] == 0)


def boxes(x):
    return 1.2 * (x[0] > 0.3) * (x[1] < 0.5) - 0.8 * (x[2] > 1) + 0.6 * (np.abs(x[0] + 1) < 0.2)


PAIRS = {
    "heavy tails": (
        heavy,
        lambda x: np.tanh(x[0] / 2) + 0.15 * np.log(x[1]) - 0.4 * np.log1p(x[2]),
    ),
    "counts": (counts, lambda x: 0.2 * (x[0] - 4) * (2 * x[1] - 1) + 0.5 * (x[2] % 3 == 0)),
    "scales": (scales, lambda x: 0.5e-6 * (x[0] - 1e9) + 0.5 * np.sin(2e8 * x[1])),
    "sentinels": (dirty, dirty_logit),
    "useless columns": (normal(30), lambda x: 0.6 * np.sin(2 * x[0]) + 0.5 * np.abs(x[1]) * x[2]),
    "step": (normal(1), lambda x: 1.0 * (x[0] > 0.4)),
    "boxes": (normal(5), boxes),
    "narrow peak": (normal(3), lambda x: 2.5 * np.exp(-((x[0] - 0.5) ** 2) / 0.005) + 0.2 * x[1]),
    "chessboard": (normal(2), lambda x: 0.7 * np.sign(np.sin(3 * x[0]) * np.sin(3 * x[1]))),
    "ring": (normal(4), lambda x: 1.5 * np.exp(-((np.hypot(x[0], x[1]) - 1.2) ** 2) / 0.03)),
    "ripples": (normal(2), lambda x: 0.6 * np.sin(7 * x[0] + 4 * x[1])),
    "ten columns": (normal(10), lambda x: np.tanh(x[:5].sum(0) / 2) * x[5:].sum(0) / 3 + x[0] / 4),
}
