"""The parameters at which the data's sums agree best with their expectations.

It is the generalised method of moments (Hansen, 1982). With d = sums - expectation(x), it minimises

    chi2(x) = d' [data's covariance + simulation's covariance(x)]^-1 d + the constraints' terms.

The data's covariance is held fixed in each minimisation, and is then updated, as in
quasi-likelihood (Wedderburn, 1974): a fit could otherwise gain by overstating the yields.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lrbench.inference.model import Model
from lrbench.inference.moments import Moments

DIFFERENCE = 1e-6  # of a parameter's natural step, for derivatives
SETTLED, MAX_ROUNDS = 0.01, 10  # a change of the residuals that ends the updates of the covariance
FAINT = 1e-8  # the information, in natural steps, that keeps a flat direction's error finite


@dataclass(frozen=True)
class Estimate:
    """A minimum of `chi2` at `point`, with the data's `covariance` that was used."""

    point: np.ndarray
    chi2: float
    covariance: np.ndarray


@dataclass(frozen=True)
class Equations:
    """The observed `sums` (K,), and what they should be."""

    model: Model
    moments: Moments
    sums: np.ndarray
    is_grouped: bool = False

    def expectation(self, point: np.ndarray) -> np.ndarray:
        return self.model.coefficients(point[None])[0][0] @ self.moments.mean

    def data_covariance(self, point: np.ndarray) -> np.ndarray:
        return self.moments.of_data(self.model.coefficients(point[None])[0][0], self.is_grouped)

    def residuals(self, points: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """(B, K + P), whose squares sum to chi2."""
        weights, gaps = self.model.coefficients(points)
        root = np.linalg.cholesky(covariance + self.moments.of_simulation(weights, gaps))
        white = np.linalg.solve(root, (self.sums - weights @ self.moments.mean)[..., None])[..., 0]
        return np.hstack([white, (self.model.nominal - points) * self.model.precision])

    def minimum(
        self, start: np.ndarray, covariance: np.ndarray, bounds: np.ndarray, fixed: int = -1
    ) -> Estimate:
        """Within `bounds` (2, P), with one parameter `fixed` as it is in `start`, if any."""
        free, point = np.flatnonzero(np.arange(len(start)) != fixed), start.copy()

        def residuals(values: np.ndarray) -> np.ndarray:
            point[free] = values
            return self.residuals(point[None], covariance)[0]

        def jacobian(values: np.ndarray) -> np.ndarray:
            point[free] = values
            points, steps = self._nudged(point, free)
            found = self.residuals(points, covariance)
            return (found[1:] - found[0]).T / steps

        values = start[free].clip(*bounds[:, free])
        if len(free):
            values = optimize.least_squares(
                residuals,
                values,
                jacobian,
                bounds[:, free],
                "dogbox",
                x_scale=self.model.steps[free],
                ftol=1e-6,
                max_nfev=60,
            ).x
        return Estimate(point, float(np.sum(residuals(values) ** 2)), covariance)

    def solve(self, start: np.ndarray, bounds: np.ndarray, fixed: int = -1) -> Estimate:
        """A minimum at which the data's covariance is the one that its own parameters give."""
        for _ in range(MAX_ROUNDS):
            found = self.minimum(start, self.data_covariance(start), bounds, fixed)
            before, after = self.residuals(np.array([start, found.point]), found.covariance)
            if np.abs(after - before).max() < SETTLED:
                break
            start = found.point
        return found

    def design(self, point: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' slopes (K + P, P) at a fixed total `covariance`, and its Cholesky root."""
        points, steps = self._nudged(point, np.arange(len(point)))
        means, root = (
            self.model.coefficients(points)[0] @ self.moments.mean,
            np.linalg.cholesky(covariance),
        )
        slopes = np.linalg.solve(root, (means[1:] - means[0]).T / steps)
        return np.vstack([slopes, np.diag(self.model.precision)]), root

    def total_covariance(self, estimate: Estimate) -> np.ndarray:
        weights, gaps = self.model.coefficients(estimate.point[None])
        return estimate.covariance + self.moments.of_simulation(weights, gaps)[0]

    def parameter_covariance(self, point: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """(P, P), from the curvature of chi2."""
        steps = self.model.steps
        design = self.design(point, covariance)[0] * steps
        _, sizes, axes = np.linalg.svd(design, full_matrices=False)
        return (axes.T / (sizes**2 + FAINT)) @ axes * np.outer(steps, steps)

    def _nudged(self, point: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point, and then one for each free parameter, with the steps that were taken."""
        steps = DIFFERENCE * np.maximum(self.model.steps, 1e-3 * np.abs(point))[free]
        steps = np.where(point[free] + steps > self.model.domain[1, free], -steps, steps)
        points = np.tile(point, (len(free) + 1, 1))
        points[1 + np.arange(len(free)), free] += steps
        return points, steps
