"""One combination of the sums and the constraints, and its distribution under a hypothesis."""

from dataclasses import dataclass, replace

import numpy as np

from lrbench.inference.crossterms import CrossTerms, cross_terms
from lrbench.inference.estimates import Equations, FitPoint, parameter_covariance
from lrbench.inference.tails import CompoundPoisson

RESOLUTION = 0.05  # of a telling event's score; cells do not resolve less, so it must not decide


@dataclass(frozen=True)
class Score:
    """Its factors `on_sums` (K,) and `on_constraints` (P,) give it about unit variance."""

    equations: Equations
    on_sums: np.ndarray
    on_constraints: np.ndarray

    @classmethod
    def along(cls, equations: Equations, at: FitPoint, direction: np.ndarray) -> "Score":
        """From a `direction` (K + P,) among the residuals."""
        root = np.linalg.cholesky(equations.total_covariance(at.point, at.covariance))
        direction = direction / (np.linalg.norm(direction) or 1)
        on_sums, on_constraints = np.split(direction, [len(root)])
        return cls(equations, np.linalg.solve(root.T, on_sums), on_constraints)

    def value(self, point: np.ndarray) -> float:
        """The observed one, less its expectation at `point`."""
        model = self.equations.model
        differences = self.equations.sums - self.equations.expectation(point[None])[0]
        pulls = (model.nominal - point) * model.precision
        return float(self.on_sums @ differences + self.on_constraints @ pulls)

    def distribution(self, point: np.ndarray, further_variance: float = 0.0) -> CompoundPoisson:
        """Of that value, if the parameters are at `point`."""
        moments = self.equations.moments
        gaps = self.equations.model.coefficients(point[None])[1][0]
        normal = self.on_constraints @ self.on_constraints + further_variance
        normal += self.on_sums @ moments.of_interpolation(gaps) @ self.on_sums
        sizes = np.abs(moments.cells.centres @ self.on_sums)
        shares = moments.cells.reference * sizes**2
        normal += (RESOLUTION * shares @ sizes / (shares.sum() or 1)) ** 2
        return self.equations.pool(point, self.on_sums[:, None]).distribution(self.on_sums, normal)


@dataclass(frozen=True)
class EfficientScore:
    """The `score` for one parameter that the others do not move, and what the model lacks in it."""

    score: Score
    point: np.ndarray
    cross_terms: CrossTerms

    @classmethod
    def of(cls, equations: Equations, index: int, at: FitPoint) -> "EfficientScore":
        model = equations.model
        design = equations.denoised_design(at.point, at.covariance)
        score = Score.along(equations, at, efficient_direction(design * model.steps, index))
        others = np.arange(len(at.point)) != index
        errors = np.zeros(len(at.point))
        errors[others] = (
            parameter_covariance(design[:, others], model.steps[others]).diagonal() ** 0.5
        )
        errors = np.minimum(errors, model.steps)
        lacking = cross_terms(model, equations.moments, at.point, errors, score.on_sums)
        return cls(score, at.point, lacking)

    def distribution(self) -> CompoundPoisson:
        return self.score.distribution(self.point, self.cross_terms.variance)

    def mirrored(self) -> "EfficientScore":
        score = Score(self.score.equations, -self.score.on_sums, -self.score.on_constraints)
        return replace(self, score=score)


def efficient_direction(design: np.ndarray, index: int) -> np.ndarray:
    """One column of the design, less what the others can imitate."""
    others = np.delete(design, index, axis=1)
    return design[:, index] - others @ np.linalg.lstsq(others, design[:, index], rcond=1e-9)[0]
