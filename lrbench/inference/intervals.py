"""Tests of one parameter's value, the intervals that follow, and where their width comes from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import optimize, special

from lrbench.inference.estimates import Equations, FitPoint, parameter_covariance
from lrbench.inference.scores import EfficientScore

STARTS = 7  # across a parameter's range, since chi2 may have several minima
FIRST_STEPS = 100  # from 0, the furthest that a rate starts
RIVAL = 12.0  # the chi2 above the best within which another minimum could enter an interval
BEYOND_RANGE = 0.25  # of its simulated range, by which a measured shape is searched beyond it
RISE = 0.8  # the least ratio of a score and the root of the rise of chi2, either way round
NOISY = 0.5  # of the variance, from which a variation's noise may give chi2 a second minimum
SAME_CHI2 = 0.01
FAR = 200.0  # standard errors, from which an interval counts as unbounded
ONE_SIGMA = float(special.erf(2**-0.5))


@dataclass(frozen=True)
class Test:
    """Of one value of a parameter. The `statistic` is positive if the data prefer a larger one."""

    efficient: EfficientScore
    statistic: float

    @property
    def significance(self) -> float:
        return self.efficient.distribution().significance(self.statistic)


@dataclass(frozen=True)
class Profile:
    """The fit of some data within `bounds`, with each parameter tested while the others float."""

    equations: Equations
    bounds: np.ndarray

    @cached_property
    def minima(self) -> list[FitPoint]:
        """The best first, then any other that is nearly as good."""
        equations = self.equations
        first = self._on_best_sides(equations.solve(self._first_start(), self._searched))
        found = [first]
        for start in self._starts(first.point):
            found.append(equations.minimum(start, first.covariance, self._searched))
        least = min(found, key=lambda estimate: round(estimate.chi2, 3))
        distinct = [first if least is first else equations.solve(least.point, self._searched)]
        for other in sorted(found, key=lambda estimate: estimate.chi2):
            if other.chi2 < least.chi2 + RIVAL and all(self._apart(other, one) for one in distinct):
                distinct.append(other)
        return distinct

    @property
    def best(self) -> FitPoint:
        return self.minima[0]

    @cached_property
    def design(self) -> np.ndarray:
        total = self.equations.total_covariance(self.best.point, self.best.covariance)
        return self.equations.design(self.best.point, total)

    @cached_property
    def covariance(self) -> np.ndarray:
        return parameter_covariance(self.design, self.equations.model.steps)

    @cached_property
    def correlations(self) -> np.ndarray:
        errors = np.sqrt(self.covariance.diagonal())
        return self.covariance / np.outer(errors, errors)

    def at_best(self, index: int) -> EfficientScore:
        return EfficientScore.of(self.equations, index, self.best)

    def held(self, index: int, value: float) -> FitPoint:
        """The fit with one parameter at a value."""
        start = self.equations.model.moved(index, [value], self._nearest(index, value).point)[0]
        found = self.equations.solve(start, self._searched, index)
        return self._on_best_sides(found, index)

    def test(self, index: int, value: float) -> Test:
        """With the covariance that the tested value implies, as in a score test.

        The statistic is the score, whose distribution is known however weak the data are. But
        unless the parameter is linear, the score vanishes at any extremum of chi2, and jumps where
        the rates turn. So it is kept near the root of the rise of chi2. At a bound that root alone
        counts, or an interval could be empty.
        """
        equations = self.equations
        nearest = self._nearest(index, value)
        held = self.held(index, value)
        efficient = EfficientScore.of(equations, index, held)
        score = efficient.score.value(held.point)
        is_at_bound = nearest.point[index] in self.bounds[:, index]
        # A negative rate may take a factor on it through 0, where the score vanishes too.
        is_negative = value < 0 and equations.model.is_rate(index)
        if equations.model.is_linear(index) and not (is_at_bound or is_negative):
            return Test(efficient, score)
        free = (equations.minimum(m.point, held.covariance, self._searched) for m in self.minima)
        root = math.sqrt(max(0.0, held.chi2 - min(estimate.chi2 for estimate in free)))
        # Beyond a turning point, the local score points away from the estimate.
        if score * (nearest.point[index] - value) < 0:
            efficient = efficient.mirrored()
            score = -score
        size = root if is_at_bound else np.clip(abs(score), RISE * root, root / RISE)
        return Test(efficient, math.copysign(size, score))

    def significance(self, index: int, value: float) -> float:
        """By how many standard deviations the data prefer a larger value; negative if a smaller."""
        return self.test(index, value).significance

    def interval(self, index: int, level: float) -> tuple[float, float]:
        """From the least to the greatest value that a central test does not reject."""
        critical = float(special.ndtri((1 + level) / 2))
        significance = cache(lambda value: self.significance(index, value))
        others = [minimum.point[index] for minimum in self.minima[1:]]
        # A thin background may explain all of an excess, though not what a weak signal leaves.
        if (
            self.equations.model.is_rate(index)
            and self.bounds[0, index] <= 0 < self.best.point[index]
        ):
            others.append(0.0)
        inside = [self.best.point[index], *(x for x in others if abs(significance(x)) < critical)]
        low = self.crossing(index, min(inside), -critical, lambda x: significance(x) - critical)
        high = self.crossing(index, max(inside), critical, lambda x: -significance(x) - critical)
        return low, high

    def unbounded(self, index: int) -> "Profile":
        """Without the user's bounds on a rate, so that a deficit shows as one.

        The upper bound stays if the rate is not linear, since that of an angle ends its period.
        """
        model = self.equations.model
        sides = slice(2 if model.is_linear(index) else 1)
        bounds = self.bounds.copy()
        bounds[sides, index] = model.domain[sides, index]
        return self if (bounds == self.bounds).all() else replace(self, bounds=bounds)

    def crossing(
        self, index: int, start: float, reach: float, excess: Callable[[float], float]
    ) -> float:
        """Where `excess` turns positive, some `reach` errors from `start`; or else the bound."""
        step = self.equations.model.steps[index]
        error = float(np.clip(self.covariance[index, index] ** 0.5, 1e-6 * step, 10 * step))
        low, high = self.bounds[:, index]
        excess = cache(excess)
        inner = start
        distance = 1.1 * reach * error
        if start + distance < 0 < start and self.equations.model.is_rate(index):
            distance = -max(start, error / 100)  # a test is at its best for a rate of 0 or more
        while excess(outer := float(np.clip(start + distance, low, high))) <= 0:
            if outer in (low, high) or abs(distance) > FAR * max(error, step):
                return high if reach > 0 else low
            inner = outer
            distance *= 2
        if excess(inner) >= 0:
            return inner
        return optimize.brentq(excess, inner, outer, xtol=1e-3 * abs(outer - start))

    @cached_property
    def _searched(self) -> np.ndarray:
        """The bounds, with a measured shape kept near its simulated range, and its peak upright.

        Far beyond that range the extrapolated noise would fit any data.
        """
        model = self.equations.model
        bounds = self.bounds.copy()
        for index in filter(model.morphs_of, model.measured):
            ends = np.array(model.simulated_range(index))
            reach = ends + BEYOND_RANGE * np.ptp(ends) * np.array([-1, 1])
            bounds[:, index] = reach.clip(*bounds[:, index])
            shaped = [morph.process for morph in model.morphs_of(index)]
            for rate in set(range(len(model.names))) - set(model.measured):
                if model.signal_of(rate)[shaped].all() and model.nominal[rate] > 0:
                    bounds[0, rate] = max(bounds[0, rate], 0)
        return bounds

    def _on_best_sides(self, found: FitPoint, fixed: int = -1) -> FitPoint:
        """A noisy variation explains much on either side of the nominal value, and little at it."""
        model = self.equations.model
        for index in (index for index in self._noisy_shapes if index != fixed):
            side = math.copysign(1, found.point[index] - model.nominal[index])
            across = model.nominal[index] - side * model.steps[index]
            start = model.moved(index, [across], found.point)[0]
            start[index] = start[index].clip(*self._searched[:, index])
            other = self.equations.solve(start, self._searched, fixed)
            if other.chi2 < found.chi2 - SAME_CHI2:
                found = other
        return found

    @cached_property
    def _noisy_shapes(self) -> list[int]:
        """The nuisances whose variations add much to the noise, a step from the nominal value."""
        equations = self.equations
        model = equations.model
        start = self._first_start()
        shapes = {morph.parameter for morph in model.morphs} - set(model.measured)
        if not shapes:
            return []
        total = equations.total_covariance(start, equations.covariance(start))
        noisy = []
        for index in sorted(shapes):
            values = start[index] + model.steps[index] * np.array([0, -1, 1])
            points = model.moved(index, values.clip(*model.domain[:, index]), start)
            noise = equations.moments.of_simulation(model.coefficients(points)[0])
            here, *away = np.trace(np.linalg.solve(total, noise), axis1=1, axis2=2) / len(total)
            if max(away) - here > NOISY:
                noisy.append(index)
        return noisy

    def _nearest(self, index: int, value: float) -> FitPoint:
        return min(self.minima, key=lambda minimum: abs(minimum.point[index] - value))

    def _first_start(self) -> np.ndarray:
        """The nominal point, but for a rate that would take the search too many steps to undo."""
        model = self.equations.model
        is_rate = [model.is_rate(index) for index in range(len(model.names))]
        return np.where(is_rate, model.nominal.clip(max=FIRST_STEPS * model.steps), model.nominal)

    def _starts(self, point: np.ndarray) -> list[np.ndarray]:
        model = self.equations.model
        starts = []
        for index in range(len(point)):
            is_free_shape = model.morphs_of(index) and not model.precision[index]
            if not (index in model.measured or is_free_shape) or model.is_linear(index):
                continue
            low, high = model.simulated_range(index)
            if np.isinf(low):
                low, high = model.nominal[index] + model.steps[index] * np.array([-2, 6])
            low, high = np.clip([low, high], *self.bounds[:, index])
            starts += list(model.moved(index, model.across(index, low, high, STARTS), point))
        return starts

    def _apart(self, one: FitPoint, other: FitPoint) -> bool:
        """Whether chi2 rises between them."""
        points = one.point + np.outer([0, 1, 0.23, 0.5, 0.71], other.point - one.point)
        chi2 = np.sum(self.equations.residuals(points, one.covariance) ** 2, axis=1)
        return bool(chi2[2:].max() > chi2[:2].max() + SAME_CHI2)


def variance_shares(profile: Profile, index: int) -> dict[str, float]:
    """The variance with nuisances held, what freeing them adds, and what the simulation adds."""
    equations = profile.equations
    model = equations.model
    design = equations.design(profile.best.point, equations.data_covariance(profile.best.point))
    measured = parameter_covariance(design[:, model.measured], model.steps[model.measured])
    alone = measured.diagonal()[model.measured.index(index)]
    profiled = parameter_covariance(design, model.steps)[index, index]
    total = profile.covariance[index, index] * (1 + profile.at_best(index).cross_terms.variance)
    parts = np.diff([0, alone, profiled, total]).clip(0)
    return dict(
        zip(("data", "nuisances", "simulation"), (parts / parts.sum()).tolist(), strict=True)
    )


def simulation_gains(profile: Profile, index: int, ends: Sequence[float]) -> np.ndarray:
    """The share (processes,) by which an interval would narrow without each one's noise."""
    gains = []
    for end in [end for end in ends if np.isfinite(end)] or [profile.best.point[index]]:
        efficient = profile.test(index, end).efficient
        factors = efficient.score.on_sums
        pooled = profile.equations.pool(efficient.point, factors[:, None])
        shares = pooled.simulation_variances(factors) / (efficient.distribution().variance or 1)
        gains.append(1 - np.sqrt(1 - shares.clip(0, 1)))
    return np.mean(gains, axis=0)
