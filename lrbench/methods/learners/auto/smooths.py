"""An additive model with a smooth function of each column and of the pairs that interact.

Each function has a normal prior, whose variance the Bayesian evidence sets. So a useless one
vanishes, and a useful one is hardly shrunk. Pairs are screened first, as in GA2M
(Lou et al., 2013).
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.linalg import lapack

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.newton import Limits, Prior, Regression
from lrbench.methods.learners.auto.polynomials import WEAKEST, curvature
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem

MAX_ROWS = 200_000
MAX_COLUMNS = 64
MAX_DEGREE = 16
PAIR_DEGREE = 5
# the most of each, over all columns
WAVE_TERMS = 200
LEVEL_TERMS = 100
PAIR_TERMS = 200
MAX_LEVELS = 24  # a column with no more values may be a code, whose order means nothing
SQUASH = 1.35  # makes Chebyshev polynomials of tanh(SQUASH z) nearly orthogonal for a normal z
PAIR_VARIANCES = np.geomspace(1e-4, 1, 9)[:, None]
UPDATES = 5


class Kind(IntEnum):
    """Functions of one kind lean towards a common variance."""

    SLOPE, CURVE, LEVELS, SURFACE, SLOPES_BY_LEVEL = range(5)


FIRST_VARIANCES = np.array([0.05, 0.01, 0.05])  # of the kinds that have one column


@dataclass(frozen=True)
class Basis:
    """The factors that terms are made of. Level k is the value `levels[k]` of `columns[k]`."""

    degree: int
    columns: np.ndarray
    levels: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        """(factors, n): ones, the plain and normal views, the waves by degree, levels and flags."""
        ones = np.ones_like(features.normal.T)
        squashed = np.tanh(SQUASH * features.normal.T)
        waves = [ones, squashed]
        while len(waves) <= self.degree:
            waves.append(2 * squashed * waves[-1] - waves[-2])
        is_level = features.raw.T[self.columns] == self.levels[:, None]
        views = features.plain.T.clip(-4, 4), features.normal.T
        return np.vstack([ones[:1], *views, *waves[1:], is_level, features.flags.T])


@dataclass(frozen=True)
class Smooths(Part):
    """logit = `linear` . f + g . `form` g, for the basis's factors f and g = f[`paired`]."""

    basis: Basis
    linear: np.ndarray
    paired: np.ndarray
    form: np.ndarray

    def logit(self, features: Features) -> np.ndarray:
        factors = features.shared("smooths", self.basis)
        some = factors[self.paired]
        return self.linear @ factors + np.einsum("kn,kn->n", self.form @ some, some)


@dataclass(frozen=True)
class Function:
    """Its terms are `scales` x the factors `left` x the factors `right`, where 0 is the ones."""

    kind: Kind
    left: np.ndarray
    right: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, kind: Kind, factors: np.ndarray, scales: np.ndarray | float = 1) -> "Function":
        scales = np.broadcast_to(scales, len(factors)).astype(np.float32)
        return cls(kind, factors, np.zeros_like(factors), scales)

    def terms(self, factors: np.ndarray) -> np.ndarray:
        return factors[self.left] * factors[self.right] * self.scales[:, None]


class Catalogue:
    """All the functions that a problem's columns allow."""

    def __init__(self, features: Features) -> None:
        self.count = features.plain.shape[1]
        self.sources = features.source[: self.count]
        self.flags = features.flags.shape[1]
        raw = features.raw[:: len(features.raw) // MAX_ROWS + 1, self.sources]
        self.values = [np.unique(column) for column in raw.T]
        sizes = np.array([len(values) for values in self.values])
        codes = np.flatnonzero((sizes > 2) & (sizes <= MAX_LEVELS))
        self.codes = codes[np.cumsum(sizes[codes]) <= LEVEL_TERMS]
        self.basis = Basis(
            int(np.clip(WAVE_TERMS // self.count, 3, MAX_DEGREE)),
            np.repeat(self.sources[self.codes], sizes[self.codes]),
            np.concatenate([np.zeros(0), *(self.values[k] for k in self.codes)]),
        )
        self.first_level = 1 + (2 + self.basis.degree) * self.count

    def singles(self) -> list[Function]:
        found = [Function.of(Kind.LEVELS, self._levels(column)) for column in self.codes]
        for column in range(self.count):
            views = 1 + column + self.count * np.arange(2)
            waves = self._waves(column, MAX_DEGREE)
            found.append(Function.of(Kind.SLOPE, views, np.array([0.5, 1])))
            if len(waves) > 1:
                decay = np.minimum(2 / np.arange(1, len(waves) + 1), 1) ** 1.5
                found.append(Function.of(Kind.CURVE, waves, math.sqrt(2) * decay))
        if self.flags:
            flags = self.first_level + len(self.basis.levels) + np.arange(self.flags)
            found.append(Function.of(Kind.LEVELS, flags))
        return found

    @cached_property
    def pairs(self) -> list[Function]:
        found = []
        columns = range(self.count)
        for one, other in combinations(columns, 2):
            left = self._waves(one, PAIR_DEGREE)
            right = self._waves(other, PAIR_DEGREE)
            i, j = np.indices((len(left), len(right))).reshape(2, -1)
            frequency = np.hypot(i + 1, j + 1)
            kept = frequency < PAIR_DEGREE + 0.5
            scales = (math.sqrt(8) / frequency[kept]).astype(np.float32)
            found.append(Function(Kind.SURFACE, left[i[kept]], right[j[kept]], scales))
        for code, other in product(self.codes, columns):
            if code != other:
                left = self._levels(code)
                right = self._waves(other, 3)
                right = np.r_[1 + self.count + other, right[1:]]  # a straight line comes first
                i, j = np.indices((len(left), len(right))).reshape(2, -1)
                scales = (1 / (j + 1) ** 2).astype(np.float32)
                found.append(Function(Kind.SLOPES_BY_LEVEL, left[i], right[j], scales))
        return found

    def _waves(self, column: int, most: int) -> np.ndarray:
        degree = min(most, self.basis.degree, max(len(self.values[column]) - 1, 1))
        return 1 + column + self.count * (2 + np.arange(degree))

    def _levels(self, column: int) -> np.ndarray:
        return self.first_level + np.flatnonzero(self.basis.columns == self.sources[column])


def fit_smooths(problem: Problem, rng: np.random.Generator, time: TimeBudget) -> list[Candidate]:
    if problem.features.plain.shape[1] > MAX_COLUMNS:
        return []
    catalogue = Catalogue(problem.features)
    parts = list[Part]()
    singles = catalogue.singles()
    for k, (training, _) in enumerate(problem.splits()):
        progress.reached(k / problem.folds)
        if time.is_past(max(k, 1) / problem.folds):
            return []
        rows = np.sort(rng.permutation(training)[:MAX_ROWS])
        factors = catalogue.basis(problem.features[rows])
        fit = SmoothRegression(factors, problem.y[rows], problem.weight[rows], problem.loss)
        fit.add(singles, FIRST_VARIANCES[[function.kind for function in singles]])
        fit.add(*fit.screen(catalogue.pairs))
        parts.append(fit.part(catalogue.basis))
    return [problem.candidate("smooths", parts)]


class SmoothRegression:
    """A penalised logistic regression that functions can be added to. Term 0 is the intercept."""

    def __init__(
        self, factors: np.ndarray, y: np.ndarray, weight: np.ndarray, loss: LogLoss
    ) -> None:
        self.factors = factors
        self.y = y
        self.weight = weight.astype(np.float32)
        self.loss = loss
        self.functions: list[Function] = []
        self.design = factors[:1]
        self.coefficients = np.zeros(1)
        self.variances = np.zeros(0)

    def add(self, functions: list[Function], variances: np.ndarray) -> None:
        """Tune all variances on the loss's quadratic approximation, and then step to its least."""
        self.functions += functions
        self.design = np.vstack([self.design, *(own.terms(self.factors) for own in functions)])
        self.coefficients = np.pad(
            self.coefficients, (0, len(self.design) - len(self.coefficients))
        )
        self.variances = np.r_[self.variances, variances]
        owner = np.repeat(range(len(self.functions)), [len(own.left) for own in self.functions])
        kinds = np.array([own.kind for own in self.functions])
        slope, bend = self._derivatives()
        matrix = curvature(self.design.T, bend)
        target = matrix @ self.coefficients - self.design @ slope
        for _ in range(UPDATES):
            penalty = np.r_[WEAKEST, 1 / self.variances[owner]] + 1e-5 * matrix.diagonal()
            root = lapack.dtrtri(lapack.dpotrf(matrix + np.diag(penalty))[0])[0]
            self.coefficients = root @ (target @ root)
            freedom = np.bincount(owner, (1 - penalty * (root**2).sum(axis=1))[1:]).clip(1e-9)
            squares = np.bincount(owner, self.coefficients[1:] ** 2)
            # MacKay's update, with one more degree of freedom at the variance of the kind.
            common = np.bincount(kinds, squares)[kinds] / np.bincount(kinds, freedom)[kinds]
            self.variances = ((squares + common) / (freedom + 1)).clip(1e-9, 100)
        self.coefficients = self._regression.solve(
            self.coefficients,
            Prior(penalty),
            lambda _, gradient, __: root @ (gradient @ root),
            Limits(steps=2),
        )

    def screen(self, pairs: list[Function]) -> tuple[list[Function], np.ndarray]:
        """The pairs with most evidence in what the fit misses, and their likeliest variances."""
        if not pairs:
            return [], np.zeros(0)
        used, places = np.unique(_joined(pairs), return_inverse=True)
        factors = self.factors[used]
        slope = self._derivatives()[0]
        (left, right) = places
        scales = np.concatenate([pair.scales for pair in pairs])
        pull = ((factors * slope) @ factors.T)[left, right] * scales
        squares = factors**2 * np.abs(slope)
        noise = PAIR_VARIANCES * (squares @ squares.T)[left, right] * scales**2
        by_term = (PAIR_VARIANCES * pull**2 / (1 + noise) - np.log1p(noise)) / 2
        sizes = np.array([len(pair.left) for pair in pairs])
        evidence = np.add.reduceat(by_term, np.cumsum(sizes) - sizes, axis=1)
        best = evidence.max(axis=0)
        ranked = np.argsort(-best, kind="stable")
        is_clear = best[ranked] > max(1, math.log(len(pairs) / 10))  # many pairs have lucky ones
        chosen = ranked[is_clear & (np.cumsum(sizes[ranked]) <= PAIR_TERMS)]
        return [pairs[k] for k in chosen], PAIR_VARIANCES[evidence.argmax(axis=0)[chosen], 0]

    def part(self, basis: Basis) -> Smooths:
        whole = np.zeros((len(self.factors),) * 2)
        scales = np.concatenate([own.scales for own in self.functions])
        np.add.at(whole, tuple(_joined(self.functions)), self.coefficients[1:] * scales)
        linear = np.r_[self.coefficients[0], whole[1:, 0]]
        whole[:, 0] = 0
        paired = np.flatnonzero(whole.any(axis=0) | whole.any(axis=1))
        return Smooths(basis, linear, paired, whole[np.ix_(paired, paired)])

    @property
    def _regression(self) -> Regression:
        return Regression(self.design, self.y, self.weight, self.loss)

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._regression.derivatives(self._regression.logit(self.coefficients))


def _joined(functions: list[Function]) -> np.ndarray:
    """The two factors (2, T) of each of their terms."""
    return np.hstack([(function.left, function.right) for function in functions])
