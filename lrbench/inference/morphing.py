"""How a process's templates are weighed to stand for it at other values of its shape parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.interpolate import CubicSpline

INNER = np.array([0.25, 0.5, 0.75])  # of the way from one template to the next
NEIGHBOURS = 4  # the templates that are used for one inner point
NEXT_TERM = 2.0  # times that of a geometric series, as for an exponential or a cosine
MAX_LOG_RATE = 30.0


@dataclass(frozen=True)
class Trend:
    """How a morph leaves the plain spline.

    `log_yields` are what its values add to the logarithm of the process's rate, and are 0 if the
    templates hold that. If it `is_geometric`, its splines run over the logarithm of the parameter.
    """

    log_yields: np.ndarray
    is_geometric: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.is_geometric and not self.log_yields.any()


@dataclass(frozen=True, eq=False)
class Morph:
    """One shape of one process: its ascending `values`, and their places among the templates.

    `process` and `parameter` are places among the processes and the parameters.
    """

    process: int
    parameter: int
    values: np.ndarray
    templates: list[int]
    trend: Trend

    @property
    def nominal(self) -> float:
        return self.values[self.templates.index(self.process)]

    @property
    def inner(self) -> np.ndarray:
        """The points between the values at which the spline is checked."""
        starts = self.values[:-1, None]
        ends = self.values[1:, None]
        if self.trend.is_geometric:
            return (starts * (ends / starts) ** INNER).ravel()
        return (starts + (ends - starts) * INNER).ravel()

    @property
    def heights(self) -> np.ndarray:
        """(inner,): a parabola that is 1 midway between two templates, and 0 at them."""
        return np.tile(4 * INNER * (1 - INNER), len(self.values) - 1)

    def basis(self, at: np.ndarray) -> np.ndarray:
        """Each template's weight (B, values) at `at` (B,)."""
        return self._spline(at)

    def gaps(self, at: np.ndarray) -> np.ndarray:
        """(B, inner): each is 1 at its inner point, and 0 at the others and at all values."""
        return self._finer_spline(at)

    def rate(self, at: np.ndarray) -> np.ndarray:
        """The trend's factor (B,) on the process's rate."""
        return np.exp((self.basis(at) @ self.trend.log_yields).clip(-MAX_LOG_RATE, MAX_LOG_RATE))

    def through(self, values: np.ndarray) -> "Spline":
        """Like `basis`, but through other values."""
        return Spline(values, np.eye(len(values)), self.trend.is_geometric and values[0] > 0)

    def nearest(self, value: float, count: int = NEIGHBOURS) -> np.ndarray:
        """The weights (values,) of the spline through so many templates around an inner point."""
        step = int(np.searchsorted(self.values, value)) - 1
        distances = np.abs(self._spline.axis(self.values) - self._spline.axis(value))
        distances[[step, step + 1]] = -1
        used = np.sort(distances.argsort()[:count])
        weights = np.zeros(len(self.values))
        weights[used] = self.through(self.values[used])(np.array([value]))[0]
        return weights

    def places(self, value: float, usual: np.ndarray) -> np.ndarray:
        """The weights (values,) of where moving rows lie. Over decades, they go straight."""
        if not self.trend.is_geometric:
            return usual
        return np.array([np.interp(value, self.values, own) for own in np.eye(len(self.values))])

    def series(self, value: float) -> np.ndarray:
        """(orders, values): half the change over its step, then what each further template adds."""
        nodes = np.eye(len(self.values))
        step = int(np.searchsorted(self.values, value)) - 1
        counts = range(2, min(len(nodes), NEIGHBOURS) + 1)
        polynomials = [self.nearest(value, count) for count in counts]
        return np.vstack([(nodes[step + 1] - nodes[step]) / 2, np.diff(polynomials, axis=0)])

    @cached_property
    def _spline(self) -> "Spline":
        return self.through(self.values)

    @cached_property
    def _finer_spline(self) -> "Spline":
        points = np.sort(np.r_[self.values, self.inner])
        return Spline(points, 1.0 * (points[:, None] == self.inner), self.trend.is_geometric)


@dataclass(frozen=True, eq=False)
class Spline:
    """A cubic one through `heights` at `knots`, which goes on straight beyond them.

    Through two knots it is a line, and through three a parabola.
    """

    knots: np.ndarray
    heights: np.ndarray
    is_geometric: bool

    def __call__(self, at: np.ndarray) -> np.ndarray:
        inside = at.clip(self.knots[0], self.knots[-1])
        found = self._cubic(self.axis(inside))
        if (inside == at).all():
            return found
        beyond = (at - inside) / inside if self.is_geometric else at - inside
        return found + beyond[:, None] * self._cubic(self.axis(inside), 1)

    def axis(self, at: np.ndarray | float) -> np.ndarray:
        return np.log(at) if self.is_geometric else np.asarray(at)

    @cached_property
    def _cubic(self) -> CubicSpline:
        return CubicSpline(self.axis(self.knots), self.heights)


@dataclass(frozen=True)
class Cross:
    """What several `morphs` of a process do together, beyond the sum of what each does alone.

    It is known at `points` (n, P), which were simulated. `terms` (n, J) weighs all templates into
    the excess at each.
    """

    morphs: Sequence[Morph]
    points: np.ndarray
    terms: np.ndarray

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The weight (B, n) of each known point's term, by the simplest polynomial through all."""
        return self._monomials(points) @ self._coefficients

    @cached_property
    def _coefficients(self) -> np.ndarray:
        known = self._monomials(self.points)
        degrees = reduce(np.add.outer, [np.arange(1, len(morph.values)) for morph in self.morphs])
        chosen: list[int] = []
        for column in np.argsort(degrees.ravel(), kind="stable").tolist():
            if np.linalg.matrix_rank(known[:, [*chosen, column]]) > len(chosen):
                chosen.append(column)
        coefficients = np.zeros(known.T.shape)
        coefficients[chosen] = np.linalg.pinv(known[:, chosen])
        return coefficients

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        """(B, M): the products of a positive power of each shift, as its morph interpolates it."""
        products = np.ones((len(points), 1))
        for morph in self.morphs:
            shifts = (morph.values - morph.nominal) / np.ptp(morph.values)
            powers = np.vander(shifts, increasing=True)[:, 1:]
            own = morph.basis(points[:, morph.parameter]) @ powers
            products = (products[:, :, None] * own[:, None]).reshape(len(points), -1)
        return products
