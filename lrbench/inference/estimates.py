"""The parameters at which the data's sums agree best with their expectations.

It is the generalised method of moments (Hansen, 1982). With d = sums - expectation(x), it minimises

    chi2(x) = d' [data's covariance + simulation's covariance(x)]^-1 d + the constraints' terms.

All of the covariance but the simulation's noise is held fixed in each minimisation and is then
updated, as in quasi-likelihood (Wedderburn, 1974): a fit could otherwise gain by inflating it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from lrbench.inference.cells import Recorded
from lrbench.inference.model import AnalysisModel
from lrbench.inference.moments import Moments
from lrbench.inference.pooling import Pool, pool

DIFFERENCE = 1e-6  # of a parameter's natural step, for derivatives
SETTLED = 0.01  # a change of the residuals that ends the updates of the covariance
MAX_ROUNDS = 12
MAX_STEP = 1e3  # standard deviations, of a rate's natural step
FAINT = 1e-8  # the information, in natural steps, that keeps a flat direction's error finite
UNCANCELLED = 0.02  # of the rows' absolute variance, which is left where rates or weights cancel
UNSEEN = 0.5  # of the rows that thin cells lack, whose variance is always allowed for
LEAST = 1e-6  # of the reference's variance, which is left where nothing is expected
MOST_VARYING = 0.95  # of the covariance, the share that may follow the parameters in a minimisation


@dataclass(frozen=True)
class Covariance:
    """Of the sums less their expectation: `fixed` + shrink (simulation's at x) shrink'."""

    fixed: np.ndarray
    shrink: np.ndarray


@dataclass(frozen=True)
class FitPoint:
    """A minimum of `chi2` at `point`, with the `covariance` that was used."""

    point: np.ndarray
    chi2: float
    covariance: Covariance


@dataclass(frozen=True)
class Equations:
    """The observed `sums` (K,) and `recorded` rows, and what they should be."""

    model: AnalysisModel
    moments: Moments
    sums: np.ndarray
    recorded: Recorded
    is_grouped: bool = False

    def expectation(self, points: np.ndarray) -> np.ndarray:
        return self.moments.expectation(*self.model.coefficients(points))

    def pool(self, point: np.ndarray, axes: np.ndarray) -> Pool:
        return pool(self.model, self.moments, self.recorded, self.is_grouped, point, axes)

    def covariance(self, point: np.ndarray) -> Covariance:
        """The exact one from the simulation, with the change that pooling makes in the cells."""
        weights, gaps = self.model.coefficients(point[None])
        simulation = self.moments.of_simulation(weights)[0]
        pooled = self.pool(point, self.moments.axes)
        total = self.moments.of_data(weights[0], self.is_grouped) + simulation
        total += self.moments.of_interpolation(gaps[0])
        total += pooled.covariance() - pooled.unpooled_covariance()
        total = _at_least(total, pooled.covariance() / 2 + self._least_variance(pooled))
        shares, axes = linalg.eigh(simulation, total)
        factors = np.sqrt(MOST_VARYING / np.maximum(shares, MOST_VARYING))
        shrink = (total @ axes * factors) @ axes.T
        return Covariance(total - shrink @ simulation @ shrink.T, shrink)

    def data_covariance(self, point: np.ndarray) -> np.ndarray:
        """(K, K), as it would be with endless simulation."""
        weights = self.model.coefficients(point[None])[0][0]
        least = self._least_variance(self.pool(point, self.moments.axes))
        return _at_least(self.moments.of_data(weights, self.is_grouped), least)

    def total_covariance(self, point: np.ndarray, covariance: Covariance) -> np.ndarray:
        return self._totals(self.model.coefficients(point[None])[0], covariance)[0]

    def residuals(self, points: np.ndarray, covariance: Covariance) -> np.ndarray:
        """(B, K + P), whose squares sum to chi2."""
        weights, gaps = self.model.coefficients(points)
        root = np.linalg.cholesky(self._totals(weights, covariance))
        differences = self.sums - self.moments.expectation(weights, gaps)
        white = np.linalg.solve(root, differences[..., None])[..., 0]
        return np.hstack([white, (self.model.nominal - points) * self.model.precision])

    def minimum(
        self, start: np.ndarray, covariance: Covariance, bounds: np.ndarray, fixed: int = -1
    ) -> FitPoint:
        """Within `bounds` (2, P), with one parameter `fixed` as it is in `start`, if any."""
        free = np.flatnonzero(np.arange(len(start)) != fixed)
        point = start.copy()
        point[free] = start[free].clip(*bounds[:, free])
        steps = self.model.steps[free]
        # The search is in natural steps and starts at 1, since its first strides are that long.
        origin = point[free] - steps

        def residuals(x: np.ndarray) -> np.ndarray:
            point[free] = (origin + steps * x).clip(*bounds[:, free])
            return self.residuals(point[None], covariance)[0]

        def jacobian(x: np.ndarray) -> np.ndarray:
            point[free] = (origin + steps * x).clip(*bounds[:, free])
            points, nudges = self._nudged(point, free)
            found = self.residuals(points, covariance)
            return (found[1:] - found[0]).T * steps / nudges

        x = np.ones(len(free))
        if len(free):
            low, high = (bounds[:, free] - origin) / steps
            found = optimize.least_squares(
                residuals,
                x.clip(low, high),
                jacobian,
                (low, high),
                "dogbox",
                ftol=1e-6,
                max_nfev=60,
            )
            # Rounding must not take a parameter off its bound.
            x = found.x + 1e-9 * found.active_mask * (1 + np.abs(found.x))
        chi2 = float(np.sum(residuals(x) ** 2))
        return FitPoint(point, chi2, covariance)

    def solve(self, start: np.ndarray, bounds: np.ndarray, fixed: int = -1) -> FitPoint:
        """A minimum at which the covariance is the one that its own parameters give."""
        for finished in range(MAX_ROUNDS):
            found = self.minimum(start, self.covariance(start), bounds, fixed)
            before, after = self.residuals(np.array([start, found.point]), found.covariance)
            if np.abs(after - before).max() < SETTLED:
                break
            # With few events the updates may swing to and fro, so later ones go half the way.
            start = found.point if finished < 2 else (start + found.point) / 2
        return found

    def design(self, point: np.ndarray, total: np.ndarray) -> np.ndarray:
        """(K + P, P): the expectation's slopes, whitened by `total`, and then the constraints'."""
        points, steps = self._nudged(point, np.arange(len(point)))
        means = self.expectation(points)
        slopes = np.linalg.solve(np.linalg.cholesky(total), (means[1:] - means[0]).T / steps)
        return np.vstack([slopes, np.diag(self.model.precision)])

    def denoised_design(self, point: np.ndarray, covariance: Covariance) -> np.ndarray:
        """The same, without the slopes' noise that goes with the residuals' (Kleibergen, 2005).

        The residuals are orthogonal to it at a minimum of chi2.
        """
        points, steps = self._nudged(point, np.arange(len(point)))
        weights, gaps = self.model.coefficients(points)
        means = self.moments.expectation(weights, gaps)
        totals = self._totals(weights, covariance)
        means += totals @ np.linalg.solve(totals[0], self.sums - means[0]) / 2
        slopes = np.linalg.solve(np.linalg.cholesky(totals[0]), (means[1:] - means[0]).T / steps)
        return np.vstack([slopes, np.diag(self.model.precision)])

    def _totals(self, weights: np.ndarray, covariance: Covariance) -> np.ndarray:
        simulation = self.moments.of_simulation(weights)
        return covariance.fixed + covariance.shrink @ simulation @ covariance.shrink.T

    def _least_variance(self, pooled: Pool) -> np.ndarray:
        """Cancelling rates leave some, and so does a region where no row happens to be."""
        blend = pooled.blend
        unseen = np.sum(blend.smoothed - blend.mass, axis=2).clip(0).sum(axis=0)
        events = UNCANCELLED * blend.mass.sum(axis=(0, 2)) + UNSEEN * unseen
        return (blend.centres.T * events) @ blend.centres + LEAST * self.moments.reference

    def _nudged(self, point: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point, and then one for each free parameter, with the steps that were taken."""
        steps = DIFFERENCE * np.maximum(self.model.steps, 1e-3 * np.abs(point))[free]
        steps = np.where(point[free] + steps > self.model.domain[1, free], -steps, steps)
        points = np.tile(point, (len(free) + 1, 1))
        points[1 + np.arange(len(free)), free] += steps
        return points, steps


def parameter_covariance(design: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(P, P), from the curvature of chi2."""
    _, sizes, axes = np.linalg.svd(design * steps, full_matrices=False)
    return (axes.T / (sizes**2 + FAINT)) @ axes * np.outer(steps, steps)


def sensitive_steps(model: AnalysisModel, moments: Moments) -> np.ndarray:
    """The natural steps, but for a rate from one standard deviation to `MAX_STEP` of them."""
    steps = model.steps.copy()
    for index, step in enumerate(model.steps):
        if model.is_rate(index) and model.is_linear(index):
            weights = model.coefficients(model.moved(index, [0, step]))[0]
            significance = np.linalg.norm((weights[1] - weights[0]) @ moments.mean @ moments.axes)
            steps[index] = step * np.clip(significance, 1, MAX_STEP) / (significance or 1)
    return steps


def _at_least(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Raised to `least` in any direction in which it is below that."""
    ratios, axes = linalg.eigh(covariance, least)
    axes = least @ axes
    return covariance + (axes * (1 - ratios).clip(0)) @ axes.T
