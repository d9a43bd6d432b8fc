"""Tests of one parameter's value, and the intervals and limits that follow from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from lrbench.inference.estimates import Equations, Estimate
from lrbench.inference.tails import CompoundPoisson

STARTS = 7  # across a measured parameter's range, since chi2 may have several minima
RIVAL = 12.0  # the chi2 above the best within which another minimum could enter an interval
FAR = 200.0  # standard errors, from which an interval counts as unbounded


@dataclass(frozen=True)
class Events:
    """Some simulated events' statistics (n, K), their weights, and each one's process."""

    values: np.ndarray
    weight: np.ndarray
    process: np.ndarray


@dataclass(frozen=True)
class Profile:
    """The fit of some data within `bounds`, with each parameter tested while the others float."""

    equations: Equations
    events: Events
    bounds: np.ndarray

    @cached_property
    def minima(self) -> list[Estimate]:
        """The best first, then any other that is nearly as good."""
        model, equations = self.equations.model, self.equations
        first = equations.solve(model.nominal, self.bounds)
        found = [first]
        for start in self._starts(first.point):
            found.append(equations.minimum(start, first.covariance, self.bounds))
        least = min(found, key=lambda estimate: round(estimate.chi2, 3))
        distinct = [first if least is first else equations.solve(least.point, self.bounds)]
        for other in sorted(found, key=lambda estimate: estimate.chi2):
            if other.chi2 < least.chi2 + RIVAL and all(self._apart(other, one) for one in distinct):
                distinct.append(other)
        return distinct

    @property
    def best(self) -> Estimate:
        return self.minima[0]

    @cached_property
    def covariance(self) -> np.ndarray:
        total = self.equations.total_covariance(self.best)
        return self.equations.parameter_covariance(self.best.point, total)

    def test(self, index: int, value: float) -> float:
        """By how many standard deviations the data prefer a larger value; negative if a smaller.

        The rise of chi2 is taken with the covariance that the tested value implies, as in a score
        test, and is then corrected for the skew of the events' sum.
        """
        equations, nearest = (
            self.equations,
            min(self.minima, key=lambda m: abs(m.point[index] - value)),
        )
        start = equations.model.moved(index, [value], nearest.point)[0]
        held = equations.solve(start, self.bounds, index)
        free = (equations.minimum(m.point, held.covariance, self.bounds) for m in self.minima)
        rise = max(0.0, held.chi2 - min(estimate.chi2 for estimate in free))
        distribution, score = self.distribution(index, held)
        z = distribution.significance(math.copysign(math.sqrt(rise), score))
        # Beyond a turning point of the rates, the local score points away from the estimate.
        return z if score * (nearest.point[index] - value) >= 0 or rise < 1e-3 else -z

    def distribution(self, index: int, at: Estimate) -> tuple[CompoundPoisson, float]:
        """That of a parameter's efficient score, and the score's observed value."""
        equations, size = self.equations, len(self.equations.sums)
        design, root = equations.design(at.point, equations.total_covariance(at))
        others = np.delete(design, index, axis=1)
        direction = design[:, index] - others @ np.linalg.lstsq(others, design[:, index])[0]
        direction /= np.linalg.norm(direction) or 1
        factors = np.linalg.solve(root.T, direction[:size])
        weight = self.events.weight * equations.model.rates(at.point[None])[0][self.events.process]
        terms, variance = self.events.values @ factors, factors @ at.covariance @ factors
        score = direction @ equations.residuals(at.point[None], at.covariance)[0]
        return CompoundPoisson.of(terms, weight, variance), float(score)

    def interval(self, index: int, level: float) -> tuple[float, float]:
        """From the least to the greatest value that a central test does not reject."""
        critical = float(special.ndtri((1 + level) / 2))
        others = (m.point[index] for m in self.minima[1:])
        inside = [
            self.best.point[index],
            *(x for x in others if abs(self.test(index, x)) < critical),
        ]
        return (
            self._crossing(index, min(inside), -critical, lambda x: self.test(index, x) - critical),
            self._crossing(index, max(inside), critical, lambda x: -self.test(index, x) - critical),
        )

    def upper_limit(self, index: int, level: float) -> float:
        """By CLs (Read, 2002), which never excludes a rate that the data could not have seen."""
        unbounded = self.unbounded(index)
        at_zero = special.log_ndtr(unbounded.test(index, 0))

        def excess(value: float) -> float:
            return at_zero + math.log(1 - level) - special.log_ndtr(unbounded.test(index, value))

        return unbounded._crossing(index, max(0.0, unbounded.best.point[index]), 2.0, excess)

    def unbounded(self, index: int) -> "Profile":
        """Without the user's bounds on one parameter, so that a deficit shows as one."""
        bounds = self.bounds.copy()
        bounds[:, index] = self.equations.model.domain[:, index]
        return self if (bounds == self.bounds).all() else replace(self, bounds=bounds)

    def _crossing(
        self, index: int, start: float, reach: float, excess: Callable[[float], float]
    ) -> float:
        """Where `excess` turns positive, some `reach` errors from `start`; or else the bound."""
        step = self.equations.model.steps[index]
        error = float(np.clip(self.covariance[index, index] ** 0.5, 1e-6 * step, 10 * step))
        low, high = self.bounds[:, index]
        known, inner, distance = {}, start, 1.1 * reach * error
        while True:
            outer = float(np.clip(start + distance, low, high))
            known[outer] = excess(outer)
            if known[outer] > 0:
                break
            if outer in (low, high) or abs(distance) > FAR * max(error, step):
                return high if reach > 0 else low
            inner, distance = outer, 2 * distance
        if known.setdefault(inner, known.get(inner) or excess(inner)) >= 0:
            return inner
        tolerance = 2e-3 * abs(outer - start)
        return optimize.brentq(lambda x: known.get(x) or excess(x), inner, outer, xtol=tolerance)

    def _starts(self, point: np.ndarray) -> list[np.ndarray]:
        model, starts = self.equations.model, []
        for index in map(model.names.index, model.spec.measure):
            low, high = model.simulated_range(model.names[index])
            if np.isinf(low):
                low, high = model.nominal[index] + model.steps[index] * np.array([-2, 6])
            low, high = np.clip([low, high], *self.bounds[:, index])
            values = np.linspace(low, high, STARTS)
            points = model.moved(index, values, point)
            if np.abs(np.diff(model.coefficients(points)[0], 2, axis=0)).max() > 1e-9:
                starts += [*points]
        return starts

    def _apart(self, one: Estimate, other: Estimate) -> bool:
        """Whether chi2 rises between them."""
        middle = (one.point + other.point)[None] / 2
        between = np.sum(self.equations.residuals(middle, one.covariance) ** 2)
        ends = self.equations.residuals(np.array([one.point, other.point]), one.covariance)
        return bool(between > np.sum(ends**2, axis=1).max() + 0.01)
