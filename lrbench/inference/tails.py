"""How improbable a sum over events is, when there are too few for it to be normal.

The sum is compound Poisson, plus a normal part from the simulation and the constraints. Its tail
comes from the saddlepoint formula of Lugannani and Rice (1980), or from pseudo-experiments.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

BINS = 32
FEW_EVENTS = 10  # from which the saddlepoint is trusted in place of pseudo-experiments
EXPERIMENTS, MIN_BEYOND = 10_000, 25
SMOOTHING = 0.02  # in standard deviations; it makes a tie with a pseudo-experiment count half


@dataclass(frozen=True)
class CompoundPoisson:
    """A sum of mean 0 and variance 1: events of `sizes` at `rates`, and `normal` noise."""

    sizes: np.ndarray
    rates: np.ndarray
    normal: float

    @classmethod
    def of(cls, terms: np.ndarray, weight: np.ndarray, variance: float) -> "CompoundPoisson":
        """From simulated events' `terms` and expected numbers, scaled to the exact `variance`."""
        low, high = terms.min(), terms.max()
        bins = ((terms - low) / (high - low + 1e-300) * (BINS - 1e-6)).astype(int)
        rates, mass = np.bincount(bins, weight), np.bincount(bins, np.abs(weight))
        sizes = np.bincount(bins, np.abs(weight) * terms)[rates > 0] / mass[rates > 0]
        rates = rates[rates > 0]
        if not sizes.any() or variance <= 1e-9:
            return cls(np.zeros(1), np.zeros(1), 1.0)
        return cls(sizes, rates * variance / (rates @ sizes**2), max(1 - variance, 1e-9))

    @property
    def events(self) -> float:
        """The mean of the Poisson count that is as skewed."""
        return 1 / max((self.rates @ self.sizes**3) ** 2, 1e-12)

    def significance(self, value: float) -> float:
        """The normal quantile of the chance of a sum below `value`."""
        if self.events < FEW_EVENTS:
            counts = np.random.default_rng(0).poisson(self.rates, (EXPERIMENTS, len(self.rates)))
            sums = (counts - self.rates) @ self.sizes
            below = special.ndtr((value - sums) / max(math.sqrt(self.normal), SMOOTHING)).mean()
            if min(below, 1 - below) * EXPERIMENTS >= MIN_BEYOND:
                return float(special.ndtri(below))
        return self._saddlepoint(value)

    def _saddlepoint(self, value: float) -> float:
        """In Barndorff-Nielsen's form, which gives the quantile itself."""
        if abs(value) < 1e-2:
            return value + self.rates @ self.sizes**3 / 6
        if not self.rates.any():
            return value

        def growth(tilt: float) -> np.ndarray:
            return np.expm1(np.minimum(tilt * self.sizes, 300))

        def excess(tilt: float) -> float:
            return self.rates * self.sizes @ growth(tilt) + self.normal * tilt - value

        reach = value
        while excess(reach) * value < 0:
            reach *= 2
        tilt = optimize.brentq(excess, 0, reach, maxiter=500, disp=False)
        cumulant = self.rates @ (growth(tilt) - tilt * self.sizes) + self.normal * tilt**2 / 2
        curvature = self.rates * self.sizes**2 @ (growth(tilt) + 1) + self.normal
        root = math.copysign(math.sqrt(max(2 * (tilt * value - cumulant), 1e-300)), value)
        return root + math.log(tilt * math.sqrt(curvature) / root) / root
