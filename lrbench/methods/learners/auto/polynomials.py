"""Logistic regression on low-order terms, with the penalty set by the Bayesian evidence."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.newton import Limits, Prior, Regression
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem

MAX_TERMS = 350
MAX_WORK = 5e9  # rows x terms^2, the cost of one Newton step
MIN_KEPT = 0.05  # of the curvature in any direction, after negative weights are subtracted
# penalties, as precisions of a normal prior
WEAKEST = 1e-2
STRONGEST = 1e12
LIMITS = Limits(steps=30, shrinks=[0.5**halvings for halvings in range(12)], near=0.1)


def _products(view: np.ndarray, offset: int) -> np.ndarray:
    i, j = np.triu_indices(view.shape[1], offset)
    return view[:, i] * view[:, j] - (i == j).astype(view.dtype)


def _hermite(view: np.ndarray) -> list[np.ndarray]:
    square = view * view
    return [view, (square - 1) / 1.4, view * (square - 3) / 2.4, (square * (square - 6) + 3) / 4.9]


BASES: dict[str, Callable[[Features], list[np.ndarray]]] = {
    "linear": lambda f: [f.plain],
    "quadratic": lambda f: [f.plain, _products(f.plain, 0)],
    "additive": lambda f: _hermite(f.normal),
    "pairwise": lambda f: [*_hermite(f.normal), _products(f.normal, 1)],
}


def terms(basis: str, features: Features) -> np.ndarray:
    ones = np.ones((len(features.plain), 1), features.plain.dtype)
    return np.hstack([ones, *BASES[basis](features), features.flags])


@dataclass(frozen=True)
class Polynomial(Part):
    """logit = the terms (n, T) of one of the `BASES` times `coefficients` (T,)."""

    basis: str
    coefficients: np.ndarray

    def logit(self, features: Features) -> np.ndarray:
        if self.basis != "quadratic":
            return features.shared(self.basis, partial(terms, self.basis)) @ self.coefficients
        # As a quadratic form, since with many columns the terms would be thousands.
        x = features.plain
        count = features.plain.shape[1]
        is_pair = np.tri(count, dtype=bool).T
        ends = np.cumsum([1, count, count * (count + 1) // 2])
        constant, linear, products, marks = np.split(self.coefficients, ends)
        form = np.zeros((count, count))
        form[is_pair] = products
        constant = constant - form.trace()
        return constant + np.einsum("nd,nd->n", x @ form + linear, x) + features.flags @ marks


def fit_polynomials(
    problem: Problem, basis: str, rng: np.random.Generator, time: TimeBudget
) -> list[Candidate]:
    """One with a shared penalty and one with a penalty for each term, unless they cost too much."""
    size = terms(basis, problem.features[:1]).shape[1]
    if size > MAX_TERMS or (basis != "linear" and len(problem.y) * size**2 > MAX_WORK):
        return []
    design = terms(basis, problem.features)
    shared: list[Part] = []
    sparse: list[Part] = []
    for k, (training, _) in enumerate(problem.splits()):
        progress.reached(k / problem.folds)
        if time.is_past(max(k, 1) / problem.folds):
            return []
        fit = Logistic(
            design[training], problem.y[training], problem.weight[training], problem.loss
        )
        shared.append(Polynomial(basis, fit.tune(_shared_penalty)))
        sparse.append(Polynomial(basis, fit.tune(_separate_penalties)))
    return [problem.candidate(basis, shared), problem.candidate(f"sparse {basis}", sparse)]


def _shared_penalty(coefficients: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """MacKay's update: the degrees of freedom used, over the squared size of the coefficients."""
    return np.full(len(freedom), freedom.sum() / (coefficients @ coefficients + 1e-30))


def _separate_penalties(coefficients: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The same for each term, but stricter: a term under 2 standard errors is dropped."""
    relevance = freedom / (coefficients**2 + 1e-30)
    return relevance * np.where(freedom < 0.9, 4, 1)


def curvature(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted sum of the terms' products, kept positive where negative weights outweigh."""
    scaled = design * np.sqrt(np.abs(weight))[:, None]
    unsigned = (scaled.T @ scaled).astype(float)
    if (weight >= 0).all():
        return unsigned
    negative = scaled[weight < 0]
    metric = unsigned + np.diag(1e-5 * unsigned.diagonal() + 1e-9)
    kept, axes = linalg.eigh(unsigned - 2 * negative.T @ negative, metric)
    axes = metric @ axes
    return (axes * kept.clip(MIN_KEPT)) @ axes.T


class Logistic:
    """Logistic regression whose penalties can be tuned. The first term is a free intercept."""

    def __init__(
        self, design: np.ndarray, y: np.ndarray, weight: np.ndarray, loss: LogLoss
    ) -> None:
        self.regression = Regression(design.T, y, weight.astype(design.dtype), loss)
        self.coefficients = np.zeros(design.shape[1])
        self.penalty = np.r_[WEAKEST, np.ones(design.shape[1] - 1)]

    def solve(self) -> np.ndarray:
        def step(_: np.ndarray, gradient: np.ndarray, bend: np.ndarray) -> np.ndarray:
            self.curvature = curvature(self.regression.design.T, bend)
            return self._covariance() @ gradient

        self.coefficients = self.regression.solve(
            self.coefficients, Prior(self.penalty), step, LIMITS
        )
        return self.coefficients

    def tune(self, update: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Iterate the penalties on the loss's quadratic approximation, and solve with them."""
        if not self.coefficients.any():
            self.solve()
            self._target = (self.curvature + np.diag(self.penalty)) @ self.coefficients
            self._start = self.curvature, self.penalty
        self.curvature, self.penalty = self._start
        for _ in range(25):
            covariance = self._covariance()
            self.coefficients = covariance @ self._target
            freedom = (1 - self.penalty * covariance.diagonal()).clip(1e-12)
            tuned = update(self.coefficients[1:], freedom[1:]).clip(WEAKEST, STRONGEST)
            self.penalty = np.r_[WEAKEST, tuned]
        return self.solve()

    def _covariance(self) -> np.ndarray:
        # The small ridge outweighs float32's rounding, which could make the matrix indefinite.
        return np.linalg.inv(
            self.curvature + np.diag(self.penalty + 1e-5 * self.curvature.diagonal())
        )
