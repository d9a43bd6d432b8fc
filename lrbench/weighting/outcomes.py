"""Weighted means and their errors, by linearisation.

With a model m of the outcome, the estimate is the weighted mean of y - m, plus the population's
mean of m (Robins, Rotnitzky and Zhao, 1994). Balancing makes a regression on the balanced terms
part of m. Errors of the weights and of m then matter only as their product, so to first order the
estimate is a sum of independent units' terms, and its variance is the sum of their squares.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from lrbench.weighting.population import Population
from lrbench.weighting.regression import FOLDS, OutcomeModel
from lrbench.weighting.tilt import gram

FEW_UNITS = 300  # below this many clusters, each is left out in turn to correct its residuals
MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class Linearised:
    """An estimate, and each row's part in its error.

    Residuals are too small where the regression fitted them, and too large in `left_out`, where it
    was fitted without their unit. The product of the two is about unbiased.

    `of_folds` is the noise of the outcome's model, by a jackknife over its folds. It is of second
    order, and matters only in small samples.
    """

    value: float
    influence: np.ndarray
    left_out: np.ndarray
    of_folds: np.ndarray = field(default_factory=lambda: np.zeros(FOLDS))

    @property
    def _parts(self) -> tuple[np.ndarray, ...]:
        return self.influence, self.left_out, self.of_folds

    def __sub__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value - other.value, *map(np.subtract, self._parts, other._parts))

    def __add__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value + other.value, *map(np.add, self._parts, other._parts))

    def __truediv__(self, other: "Linearised") -> "Linearised":
        ratio, pairs = self.value / other.value, zip(self._parts, other._parts, strict=True)
        return Linearised(ratio, *((mine - ratio * theirs) / other.value for mine, theirs in pairs))


@dataclass(frozen=True)
class Side:
    """The `weights` of the `rows` of one side, and its exactly balanced terms Z at every row."""

    rows: np.ndarray
    weights: np.ndarray
    Z: np.ndarray


@dataclass(frozen=True)
class Estimator:
    """`design` has each row's share of its own side's design weight. A cell is `counts` rows."""

    population: Population
    is_sample: np.ndarray
    design: np.ndarray
    counts: np.ndarray
    model: OutcomeModel | None

    def mean(self, side: Side, y: np.ndarray) -> Linearised:
        """Of an outcome that the side's rows have."""
        rows, weights, shares = side.rows, side.weights, self.population.shares
        fitted, of_folds = np.zeros(len(y)), np.zeros(FOLDS)
        if self.model:
            fitted, by_fold = self.model.predict(y, rows & (self.design != 0))
            corrections = by_fold @ shares - by_fold[:, rows] @ weights
            of_folds = (corrections - corrections.mean()) * (1 - 1 / FOLDS) ** 0.5
        rest, Z, size = (y - fitted)[rows], side.Z[rows], np.abs(weights)
        value = weights @ rest + shares @ fitted
        inverse = np.linalg.pinv(gram(Z, size), 1e-10, hermitian=True)
        coefficients = inverse @ np.r_[size @ rest, size * rest @ Z]
        residual = rest - Z @ coefficients[1:] - coefficients[0]
        influence = self._of_population(fitted + side.Z @ coefficients[1:])
        left_out = influence.copy()
        influence[rows] += weights * residual
        left_out[rows] += weights * _left_out(
            Z, size, residual, inverse, self.population.unit[rows]
        )
        return Linearised(float(value), influence, left_out, of_folds)

    def population_mean(self, y: np.ndarray) -> Linearised:
        """Of an outcome that all the population's rows have."""
        influence = self._of_population(y)
        return Linearised(float(self.population.shares @ y), influence, influence)

    def covariance(self, estimates: list[Linearised]) -> np.ndarray:
        unit, root = self.population.unit, np.sqrt(self.counts)
        influence = np.array([np.bincount(unit, one.influence / root) for one in estimates])
        left_out = np.array([np.bincount(unit, one.left_out / root) for one in estimates])
        of_folds = np.array([one.of_folds for one in estimates])
        products = influence @ left_out.T + of_folds @ of_folds.T
        return (products + products.T) / 2

    def interval(self, estimate: Linearised, weights: np.ndarray) -> tuple[float, list[float]]:
        """The standard error and the 95% interval, by Student's t. `weights` are every row's.

        Its degrees of freedom are Satterthwaite's, for units whose variance goes as their weights'
        squares (Bell and McCaffrey, 2002).
        """
        unit, total, noise = self.population.unit, 0.0, 0.0
        for side in (self.is_sample, ~self.is_sample):
            squares = np.bincount(unit[side], (weights**2 / self.counts)[side], unit.max() + 1)
            if squares.any():
                part = np.sum(
                    np.bincount(unit[side], (estimate.influence / self.counts**0.5)[side]) ** 2
                )
                units = squares.sum() ** 2 / (squares @ squares) * self.counts[side].mean()
                total, noise = total + part, noise + part**2 / max(units - 1, 1)
        error = float(np.sqrt(max(self.covariance([estimate])[0, 0], 0)))
        reach = error * float(stats.t.ppf(0.975, total**2 / noise)) if noise else 0.0
        return error, [estimate.value - reach, estimate.value + reach]

    def _of_population(self, values: np.ndarray) -> np.ndarray:
        """With `within`, the sample gives the kept columns' distribution, and its noise."""
        shares, kept = self.population.shares, self.population.kept
        if kept is None:
            return shares * (values - shares @ values)
        root = np.sqrt(np.abs(shares))
        basis = np.c_[np.ones(len(values)), kept.values - kept.values.mean(axis=0)]
        given = basis @ np.linalg.lstsq(basis * root[:, None], values * root)[0]
        return shares * (values - given) + self.design * self.is_sample * (given - shares @ values)


def _left_out(
    Z: np.ndarray, size: np.ndarray, residual: np.ndarray, inverse: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The residuals of a regression without each row's unit."""
    design, units = np.c_[np.ones(len(Z)), Z], np.unique(unit)
    if len(units) > FEW_UNITS or len(units) == len(unit):
        leverage = size * np.einsum("ni,ni->n", design @ inverse, design)
        return residual / (1 - leverage.clip(max=MAX_LEVERAGE))
    found = np.empty(len(Z))
    for own in (unit == one for one in units):
        weighted = design[own].T * size[own]
        kept = np.eye(len(inverse)) * (1 + 1e-3) - inverse @ weighted @ design[own]
        found[own] = residual[own] + design[own] @ np.linalg.solve(
            kept, inverse @ weighted @ residual[own]
        )
    return found
