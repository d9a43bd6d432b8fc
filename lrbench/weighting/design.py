"""One side's independent units in their strata, and what their totals say of a variance.

With n units drawn from N in a stratum, a sum of their totals u has the estimated variance

    (1 - n / N) n / (n - 1) sum (u - mean u)^2,

which adds up over the strata (Cochran, 1977). That also holds for the first of several stages.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lrbench.core.arrays import summing
from lrbench.weighting.inputs import Inputs

OUTSIDE = -1  # the stratum of a unit of the other side


@dataclass(frozen=True)
class Design:
    """Each row's `unit` (n,), each unit's `stratum` (U,), and its `unsampled` share (U,)."""

    unit: np.ndarray
    stratum: np.ndarray
    unsampled: np.ndarray

    @property
    def is_stratified(self) -> bool:
        return bool(self.stratum.max() > 0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of units (U,) in each one's stratum."""
        return self.stratum_sums(np.ones(len(self.stratum)))

    @cached_property
    def bessel(self) -> np.ndarray:
        """n / (n - 1), for each unit."""
        return self.sizes.clip(1) / (self.sizes - 1).clip(1)

    def totals(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each unit's sum (U, ...) of the `values` of the marked `rows`."""
        if values.ndim == 1:
            return np.bincount(self.unit[rows], values, len(self.stratum))
        return summing(self.unit[rows], len(self.stratum)) @ values

    def stratum_sums(self, totals: np.ndarray) -> np.ndarray:
        """For each unit, the sum of the `totals` (U, ...) in its stratum."""
        return self.by_stratum.T @ (self.by_stratum @ totals)

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """From their stratum's mean. A unit that is alone in it is compared with all."""
        is_own = self.stratum != OUTSIDE
        means = self.stratum_sums(totals) / self.sizes.clip(1)
        means[self.sizes == 1] = totals[is_own].mean()
        return np.sqrt(self.unsampled) * (totals - means) * is_own

    def signs(self, rng: np.random.Generator) -> np.ndarray:
        """Uncorrelated random numbers (U,) of unit variance, which raise half of each stratum.

        Their deviations are then as small as can be, as in balanced repeated replication.
        """
        place = self.stratum + 1
        counts = np.bincount(place)
        order = np.lexsort([rng.random(len(place)), place])
        rank = np.argsort(order) - (np.cumsum(counts) - counts)[place]
        sizes = counts[place]
        raised = sizes // 2
        spread = np.sqrt(raised * (sizes - raised) / (sizes * (sizes - 1).clip(1)))
        halves = ((rank < raised) - raised / sizes) / np.where(raised, spread, 1)
        return halves + rng.choice([-1, 1], len(counts))[place] / np.sqrt(sizes)

    def freedom(self, variances: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom, if the units' totals have these `variances` (U,)."""
        variances = variances * self.unsampled
        sizes = self.sizes.clip(1)
        others = (self.stratum_sums(variances) - variances) / (sizes - 1).clip(1) ** 2
        noise = variances @ (variances + others)
        return float(variances.sum() ** 2 / noise) if noise else np.inf

    @cached_property
    def by_stratum(self) -> sparse.csr_array:
        """The matrix (strata, U) that sums the units of each."""
        return summing(self.stratum + 1, self.stratum.max() + 2)[1:]


def find_designs(inputs: Inputs, unit: np.ndarray) -> tuple[Design, Design]:
    """The sample's and the target's. Units that the cut has emptied come last."""
    strata = inputs.strata
    emptied = np.repeat(np.arange(len(strata.drawn)), strata.cut_away)
    ours = np.r_[np.full(unit.max() + 1, OUTSIDE), emptied]
    ours[unit[inputs.is_sample]] = strata.of_row
    theirs = np.full(len(ours), OUTSIDE)
    theirs[unit[~inputs.is_sample]] = 0
    unsampled = 1 - strata.drawn / strata.population
    return Design(unit, ours, unsampled[ours]), Design(unit, theirs, np.ones(len(ours)))
