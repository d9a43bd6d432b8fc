"""The regression on the balanced terms, which is what balancing them does to any mean.

A calibrated mean has the error of the weighted residuals alone (Deville and Särndal, 1992). Where
the weights leave a term off its goal, the regression also makes up for that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbench.weighting.design import Design
from lrbench.weighting.linearised import MAX_LEVERAGE
from lrbench.weighting.tilt import FLAT, spread_of


@dataclass(frozen=True)
class Calibration:
    """Of the marked `rows` (n,) of one side, whose `weights` (m,) sum to 1.

    The terms Z (n, k) have the mean 0 in the population. `basis` (m, K) is (Z - `centre`) times
    `whitening` at these rows, and is orthonormal under the regression's weights, `sizes` (m,).
    """

    design: Design
    rows: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    Z: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(
        cls, design: Design, rows: np.ndarray, weights: np.ndarray, sizes: np.ndarray, Z: np.ndarray
    ) -> "Calibration":
        sizes = np.abs(sizes) * (weights != 0)
        sizes /= sizes.sum()
        own = Z[rows]
        centre, variances, axes = spread_of(own, sizes)
        whitening = axes[:, variances > FLAT] / np.sqrt(variances[variances > FLAT])
        own -= centre
        return cls(design, rows, weights, sizes, Z, centre, whitening, own @ whitening)

    @cached_property
    def exact(self) -> np.ndarray:
        """The weights (m,), changed linearly until every term meets its goal."""
        lacking = -self.centre @ self.whitening - self.weights @ self.basis
        return self.weights + self.sizes * (self.basis @ lacking)

    def fit(self, y: np.ndarray) -> np.ndarray:
        """The regression's values at all rows (n,), from `y` (m,)."""
        slopes = self.whitening @ (self.sizes * y @ self.basis)
        return self.Z @ slopes + (self.sizes @ y - self.centre @ slopes)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share (U,) of an error common to a unit's rows that the regression takes up."""
        shares, sums = self._unit_sums
        return (shares + np.sum(sums**2, axis=1) / (shares + 1e-300)).clip(max=MAX_LEVERAGE)

    @cached_property
    def inflation(self) -> np.ndarray:
        """By which each unit's squared deviation is too small (U,)."""
        design = self.design
        unstratified = 1 / (1 - self.leverage)
        if not design.is_stratified:
            return unstratified
        # Differences between strata are taken out anyway, so only those within them count twice.
        shares, sums = self._unit_sums
        of_stratum = shares / (design.stratum_sums(shares) + 1e-300)
        within = sums - of_stratum[:, None] * design.stratum_sums(sums)
        leverage = design.bessel * np.sum(within**2, axis=1) / (shares + 1e-300)
        return np.maximum(design.bessel / (1 - leverage.clip(max=MAX_LEVERAGE)), unstratified)

    @cached_property
    def _unit_sums(self) -> tuple[np.ndarray, np.ndarray]:
        shares = self.design.totals(self.rows, self.sizes)
        return shares, self.design.totals(self.rows, self.sizes[:, None] * self.basis)
