"""The error of a log ratio that neighbouring rows share, seen in their held-out residuals.

A row's residual is its label less its fitted probability p. If the log ratio is off by d, two
independent rows have residuals whose product is p(1 - p) p'(1 - p') d^2 on average, and noise
alone leaves that product at 0. So the sum of products within cells estimates d^2, whatever model
was fitted (Zheng, 1996; le Cessie and van Houwelingen, 1991).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, spatial, special

from lrbench.core.rows import Rows

SPECTRUM_BINS = 2**15


@dataclass(frozen=True)
class SharedError:
    """The mean `square` of the error, its `noise`, and the `chance` of so much without any."""

    square: float = 0.0
    noise: float = 0.0
    chance: float = 1.0


class Residuals:
    def __init__(self, rows: Rows, log_ratio: np.ndarray) -> None:
        p = special.expit(log_ratio)
        self.rows = rows
        self.residual = rows.shares() * (rows.y - p)
        self.mass = rows.shares() * p * (1 - p)

    def in_cells(self, cell: np.ndarray) -> SharedError:
        """From the pairs of rows that have one `cell` number (n,), but not one group."""
        residual = self.residual
        mass = self.mass
        if self.rows.group is not None:
            size = int(cell.max()) + 1
            keys, unit = np.unique(self.rows.group.astype(int) * size + cell, return_inverse=True)
            cell = keys % size
            residual = np.bincount(unit, residual)
            mass = np.bincount(unit, mass)

        def products(terms: np.ndarray) -> np.ndarray:
            return np.bincount(cell, terms) ** 2 - np.bincount(cell, terms**2)

        agreement = products(residual).sum()
        scale = products(mass).sum()
        variances = 2 * products(residual**2).clip(0)
        if scale <= 0 or not variances.any():
            return SharedError()
        noise = math.sqrt(variances.sum())
        shares = variances / variances.sum()
        freedom = 1 / np.sum(shares**1.5) ** 2  # of the chi-squared with the same skewness
        chance = special.chdtrc(freedom, max(0, freedom + agreement / noise * (2 * freedom) ** 0.5))
        return SharedError(agreement / scale, noise / scale, float(chance))

    def periodic(self, values: np.ndarray) -> tuple[SharedError, float]:
        """The strongest wave along a column, and its period, from Schuster's periodogram."""
        low, high = np.quantile(values, [0.005, 0.995])
        inside = (low <= values) & (values <= high)
        if high == low or self.mass.sum() <= 0:
            return SharedError(), math.inf
        bins = ((values[inside] - low) / (high - low) * (SPECTRUM_BINS // 2 - 1)).astype(int)
        sums = fft.rfft(np.bincount(bins, self.residual[inside], SPECTRUM_BINS))
        # The lowest frequencies are no waves, and the highest are blurred by the bins.
        frequency = 8 + int(np.abs(sums[8 : SPECTRUM_BINS // 4]).argmax())
        period = 2 * (high - low) / frequency * SPECTRUM_BINS / (SPECTRUM_BINS - 2)
        wave = np.cos(2 * np.pi * (values - low) / period + np.angle(sums[frequency])) * inside
        terms = self.rows.by_group(self.residual * wave)
        scale = self.mass @ wave**2
        if scale <= 0 or not terms.any():
            return SharedError(), math.inf
        chance = SPECTRUM_BINS / 4 * math.exp(-(terms.sum() ** 2) / (terms @ terms) / 2)
        return SharedError((terms.sum() / scale) ** 2 / 2, 0.0, min(1, chance)), period


def neighbour_order(scores: np.ndarray) -> np.ndarray:
    """Each row's place (n,) in an order in which rows near in all columns follow each other."""
    shuffled = np.random.default_rng(0).permutation(len(scores))  # so that file order breaks no tie
    place = np.empty(len(scores), int)
    place[shuffled[spatial.cKDTree(scores[shuffled], leafsize=4).indices]] = np.arange(len(scores))
    return place
