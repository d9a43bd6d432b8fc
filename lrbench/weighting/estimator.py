"""Means over the population, with their linearisation.

With a model m of the outcome, the estimate is the weighted mean of y - m, plus the population's
mean of m (Robins, Rotnitzky and Zhao, 1994). Balancing makes a regression on the balanced terms
part of m. Errors of the weights and of m then matter only as their product, so to first order the
estimate is a sum of independent units' terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lrbench.weighting.calibration import Calibration
from lrbench.weighting.design import OUTSIDE, Design
from lrbench.weighting.linearised import MAX_LEVERAGE, Linearised, covariance
from lrbench.weighting.population import Population
from lrbench.weighting.regression import FOLDS, Prediction

REMAINDER = 0.3  # of the model's correction, which stands for that product


@dataclass(frozen=True)
class Estimator:
    """`own_shares` (n,) are the design weights, which sum to 1 a side. A cell is `counts` rows.

    `nonresponse` is the share of a stratified sample's rows that is known to be missing, and
    `reached` is the share of the people in a finite population's sampled units who are in it.
    """

    population: Population
    sample: Design
    target: Design
    is_sample: np.ndarray
    own_shares: np.ndarray
    counts: np.ndarray
    nonresponse: float
    reached: float

    def mean(
        self,
        side: Calibration,
        y: np.ndarray,
        model: Prediction,
        untrimmed: np.ndarray,
        unanswered: np.ndarray,
    ) -> Linearised:
        """Of `y` (n,), which the side's rows have. `untrimmed` are their weights without a cap."""
        shares = self.population.shares
        rest = (y - model.values)[side.rows]
        regression = side.fit(rest)
        residual = rest - regression[side.rows]
        of_rows = self.total(side.design, side.rows, side.exact * residual, side.inflation)
        found = of_rows + self.population_mean(model.values + regression)

        def correction(values: np.ndarray) -> np.ndarray:
            return values @ shares - values[..., side.rows] @ side.exact

        # From few rows the model is noisy, which a jackknife over its folds measures.
        by_fold = np.zeros(FOLDS) if model.by_fold is None else correction(model.by_fold)
        of_folds = (by_fold - by_fold.mean()) * (1 - 1 / FOLDS) ** 0.5
        of_trimming = (untrimmed - side.weights) @ residual
        of_answering = (of_rows.by_row * np.sqrt(unanswered))[self._finite_rows]
        doubts = np.r_[of_folds, REMAINDER * correction(model.values), of_trimming, of_answering]
        doubts = np.r_[doubts, self.stratum_noise @ of_rows.by_row]
        value = side.exact @ rest + shares @ model.values
        return replace(found, value=float(value), doubts=doubts)

    def population_mean(self, y: np.ndarray) -> Linearised:
        """Of an outcome that all the population's rows have."""
        by_row = self.population_influence(y)
        influence = np.bincount(self.sample.unit, by_row, len(self.sample.stratum))
        left_out = influence * self.population_inflation
        value = float(self.population.shares @ y)
        return Linearised(value, influence, left_out, by_row, self._no_doubts)

    def total(
        self, design: Design, rows: np.ndarray, terms: np.ndarray, inflation: np.ndarray
    ) -> Linearised:
        """The sum of some `terms`, one for each of the marked `rows`."""
        by_row = np.zeros(len(rows))
        by_row[rows] = terms / np.sqrt(self.counts[rows])
        influence = design.deviations(design.totals(rows, by_row[rows]))
        left_out = inflation * influence
        return Linearised(float(terms.sum()), influence, left_out, by_row, self._no_doubts)

    def unanswered(self, side: Calibration, shares: np.ndarray, known: float) -> np.ndarray:
        """The part (n,) of a finite population's correction that does not hold for each row.

        One whose final weight in `shares` was raised, or that is among gaps, stands for people who
        were counted as sampled and gave no answer. `known` is the share without a further gap.
        """
        before = np.abs(self.own_shares)
        answering = before / (np.maximum(before, np.abs(shares)) + 1e-300)
        answering *= min(shares.sum(), 1) * known * self.reached
        sampled = 1 - side.design.unsampled[side.design.unit]
        return (shares != 0) * sampled * (1 - answering)

    def exactly(self, value: float) -> Linearised:
        return self.population_mean(np.zeros(len(self.counts))).plus(value)

    def covariance(self, estimates: list[Linearised]) -> np.ndarray:
        return covariance(estimates, self.bessel)

    @cached_property
    def bessel(self) -> np.ndarray:
        """A target's cells are too many rows to need it."""
        of_target = self.target.bessel if self.counts.max() == 1 else 1
        return np.where(self.sample.stratum == OUTSIDE, of_target, self.sample.bessel)

    def population_influence(self, values: np.ndarray) -> np.ndarray:
        """Each row's (n,). With `within`, the sample gives the kept columns' distribution."""
        shares = self.population.shares
        mean = shares @ values
        if self.population.kept is None:
            return shares * (values - mean) / np.sqrt(self.counts)
        basis, solver = self._given_kept
        given = basis @ (solver @ values)
        of_sample = self.own_shares * self.is_sample * (given - mean)
        return (shares * (values - given) + of_sample) / np.sqrt(self.counts)

    @cached_property
    def population_inflation(self) -> np.ndarray:
        sizes = np.abs(self.population.shares) / self.counts
        leverage = np.bincount(self.sample.unit, sizes, len(self.sample.stratum))
        return 1 / (1 - leverage.clip(max=MAX_LEVERAGE))

    @cached_property
    def stratum_noise(self) -> sparse.csr_array:
        """(strata, n). How many answer in a stratum is random, unlike how many were asked."""
        rows = np.flatnonzero(self.is_sample)
        design = self.sample
        unit = design.unit[rows]
        factors = np.sqrt(self.nonresponse * design.unsampled[unit] / design.sizes[unit])
        shape = (design.stratum.max() + 1, len(self.is_sample))
        return sparse.csr_array((factors, (design.stratum[unit], rows)), shape)

    @cached_property
    def _finite_rows(self) -> np.ndarray:
        return np.flatnonzero(self.sample.unsampled[self.sample.unit] < 1)

    @cached_property
    def _no_doubts(self) -> np.ndarray:
        return np.zeros(FOLDS + 2 + len(self._finite_rows) + self.stratum_noise.shape[0])

    @cached_property
    def _given_kept(self) -> tuple[np.ndarray, np.ndarray]:
        """A regression on the kept terms, in the population: its basis, and its least squares."""
        assert self.population.kept
        terms = self.population.kept.values.dense()
        root = np.sqrt(np.abs(self.population.shares))
        basis = np.c_[
            np.ones(len(terms)), (terms - terms.mean(axis=0)) / (terms.std(axis=0) + 1e-300)
        ]
        return basis, np.linalg.pinv(basis * root[:, None], 1e-10) * root
