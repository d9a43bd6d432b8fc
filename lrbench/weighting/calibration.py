"""The regression on the balanced terms, which is what balancing them does to any mean.

A calibrated mean has the error of the weighted residuals alone (Deville and Särndal, 1992). Where
the weights leave a term off its goal, the regression also makes up for that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lrbench.weighting.design import Design
from lrbench.weighting.linearised import MAX_LEVERAGE
from lrbench.weighting.matrix import Entries, Matrix, inner_products, squared_lengths
from lrbench.weighting.tilt import FLAT, spread_of


@dataclass(frozen=True)
class Calibration:
    """Of the marked `rows` (n,) of one side, whose `weights` (m,) sum to 1.

    The terms Z (n, k) have the mean 0 in the population. At these rows they are `centred` on their
    `centre`, and that times `whitening` (k, K) is orthonormal under the regression's weights,
    `sizes` (m,). This basis is never formed.
    """

    design: Design
    rows: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    Z: Matrix
    centre: np.ndarray
    centred: Matrix
    whitening: np.ndarray

    @classmethod
    def of(
        cls, design: Design, rows: np.ndarray, weights: np.ndarray, sizes: np.ndarray, Z: Matrix
    ) -> "Calibration":
        sizes = np.abs(sizes) * (weights != 0)
        sizes /= sizes.sum()
        own = Z[rows]
        centre, variances, axes = spread_of(own, sizes)
        whitening = axes[:, variances > FLAT] / np.sqrt(variances[variances > FLAT])
        return cls(design, rows, weights, sizes, Z, centre, own - centre, whitening)

    def along_basis(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sums (K,) of the basis."""
        return (weights @ self.centred) @ self.whitening

    def change_by(self, lacking: np.ndarray) -> np.ndarray:
        """The least change (m,) of any weights that adds `lacking` (K,) to those sums."""
        return self.sizes * (self.centred @ (self.whitening @ lacking))

    @cached_property
    def exact(self) -> np.ndarray:
        """The weights (m,), changed linearly until every term meets its goal."""
        lacking = -self.centre @ self.whitening - self.along_basis(self.weights)
        return self.weights + self.change_by(lacking)

    def fit(self, y: np.ndarray) -> np.ndarray:
        """The regression's values at all rows (n,), from `y` (m,)."""
        slopes = self.whitening @ self.along_basis(self.sizes * y)
        return self.Z @ slopes + (self.sizes @ y - self.centre @ slopes)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share (U,) of an error common to a unit's rows that the regression takes up."""
        shares, sums, squares = self._unit_sums
        # A unit's sum of the centred terms is that of their entries, less its share of the shift.
        shift = self.centred.shift
        along = self._metric @ shift
        squares = squares - 2 * shares * (sums @ along) + shares**2 * (shift @ along)
        return (shares + squares.clip(0) / (shares + 1e-300)).clip(max=MAX_LEVERAGE)

    @cached_property
    def inflation(self) -> np.ndarray:
        """By which each unit's squared deviation is too small (U,)."""
        design = self.design
        unstratified = 1 / (1 - self.leverage)
        if not design.is_stratified:
            return unstratified
        # Differences between strata are taken out anyway, so only those within them count twice.
        shares, sums, squares = self._unit_sums
        part = shares / (design.stratum_sums(shares) + 1e-300)
        with_stratum = inner_products(sums, self._metric, design.by_stratum @ sums, design.stratum)
        within = squares - 2 * part * with_stratum + part**2 * design.stratum_sums(with_stratum)
        leverage = design.bessel * within.clip(0) / (shares + 1e-300)
        return np.maximum(design.bessel / (1 - leverage.clip(max=MAX_LEVERAGE)), unstratified)

    @cached_property
    def _metric(self) -> np.ndarray:
        return self.whitening @ self.whitening.T

    @cached_property
    def _unit_sums(self) -> tuple[np.ndarray, Entries, np.ndarray]:
        """Of the regression's weights and of the weighted entries, and the latter's squares."""
        shares = self.design.totals(self.rows, self.sizes)
        sums = self.design.totals(self.rows, sparse.diags_array(self.sizes) @ self.centred.entries)
        return shares, sums, squared_lengths(sums, self._metric)
