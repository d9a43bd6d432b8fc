"""An estimate with each unit's part in its error, and the rules by which those combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

MAX_LEVERAGE = 0.9
UNITS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Linearised:
    """To first order its error is the sum of the units' `influence` (U,), or of `by_row` (n,).

    A unit pulls the estimate towards itself, so its influence looks too small. `left_out` (U,) is
    the change that leaving it out would make, which is too large, and the product of the two is
    about unbiased (Bell and McCaffrey, 2002). `doubts` are further, independent errors.
    """

    value: float
    influence: np.ndarray
    left_out: np.ndarray
    by_row: np.ndarray
    doubts: np.ndarray

    def __add__(self, other: "Linearised") -> "Linearised":
        return self._with(other, self.value + other.value, np.add)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return self._with(other, self.value - other.value, np.subtract)

    def __mul__(self, other: "Linearised") -> "Linearised":
        product = self.value * other.value
        return self._with(other, product, lambda a, b: a * other.value + b * self.value)

    def __truediv__(self, other: "Linearised") -> "Linearised":
        ratio = self.value / other.value
        found = self._with(other, ratio, lambda a, b: (a - ratio * b) / other.value)
        leverage = (other.left_out / other.value).clip(max=MAX_LEVERAGE)
        return replace(found, left_out=found.left_out / (1 - leverage))

    def plus(self, constant: float) -> "Linearised":
        return replace(self, value=self.value + constant)

    def times(self, constant: float) -> "Linearised":
        return self._with(self, self.value * constant, lambda a, _: a * constant)

    def _with(
        self,
        other: "Linearised",
        value: float,
        rule: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> "Linearised":
        return Linearised(
            value,
            rule(self.influence, other.influence),
            rule(self.left_out, other.left_out),
            rule(self.by_row, other.by_row),
            rule(self.doubts, other.doubts),
        )


def uncorrected_variance(estimate: Linearised, bessel: np.ndarray) -> float:
    """The textbook's. `bessel` (U,) is n / (n - 1) for each unit's stratum."""
    return float(bessel @ estimate.influence**2)


def covariance(estimates: Sequence[Linearised], bessel: np.ndarray) -> np.ndarray:
    """The one routine that makes all errors. No variance is below the textbook's."""
    influences = [one.influence for one in estimates]
    products = _products(influences, [one.left_out for one in estimates], np.ones(len(bessel)))
    products = (products + products.T) / 2
    least = np.array([uncorrected_variance(one, bessel) for one in estimates])
    if (products.diagonal() <= least).all() or (products.diagonal() < 0).any():
        products = _products(influences, influences, bessel)
    doubts = np.array([one.doubts for one in estimates])
    return products + doubts @ doubts.T


def _products(
    left: Sequence[np.ndarray], right: Sequence[np.ndarray], factors: np.ndarray
) -> np.ndarray:
    """Of each pair, summed over the units with their `factors`."""
    products = np.zeros((len(left), len(right)))
    for start in range(0, len(factors), UNITS_AT_ONCE):
        own = slice(start, start + UNITS_AT_ONCE)
        block = np.array([one[own] for one in left]) * factors[own]
        products += block @ np.array([one[own] for one in right]).T
    return products
