"""How a process's templates are weighed to stand for it at other values of its shape parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.interpolate import CubicSpline

INNER = np.array([0.25, 0.5, 0.75])  # of the way from one template to the next
NEIGHBOURS = 4  # the templates that are used for one inner point
NEXT_TERM = 2.0  # times that of a geometric series, as for an exponential or a cosine
MAX_LOG_TREND = 30.0


@dataclass(frozen=True, eq=False)
class Morph:
    """One shape of one process: its ascending `values`, and their places among the templates.

    `process` and `parameter` are places among the processes and the parameters. `log_yields` are
    what the values add to the logarithm of its rate, and are 0 if the templates hold that.
    """

    process: int
    parameter: int
    values: np.ndarray
    templates: list[int]
    log_yields: np.ndarray

    @property
    def nominal(self) -> float:
        return self.values[self.templates.index(self.process)]

    @property
    def inner(self) -> np.ndarray:
        """The points between the values at which the spline is checked."""
        return (self.values[:-1, None] + np.diff(self.values)[:, None] * INNER).ravel()

    @property
    def heights(self) -> np.ndarray:
        """(inner,): a parabola that is 1 midway between two templates, and 0 at them."""
        return np.tile(4 * INNER * (1 - INNER), len(self.values) - 1)

    def basis(self, at: np.ndarray) -> np.ndarray:
        """Each template's weight (B, values) at `at` (B,)."""
        return _straight_beyond_ends(self._spline, at)

    def trend(self, at: np.ndarray) -> np.ndarray:
        """The factor (B,) on the process's rate."""
        return np.exp((self.basis(at) @ self.log_yields).clip(-MAX_LOG_TREND, MAX_LOG_TREND))

    def series(self, value: float) -> np.ndarray:
        """(orders, values): half the change over its step, then what each further template adds."""
        nodes = np.eye(len(self.values))
        step = int(np.searchsorted(self.values, value)) - 1
        others = np.delete(np.arange(len(nodes)), [step, step + 1])
        nearest = [step, step + 1, *others[np.abs(self.values[others] - value).argsort()]]
        polynomials = []
        for count in range(2, min(len(nodes), NEIGHBOURS) + 1):
            used = sorted(nearest[:count])
            polynomials.append(CubicSpline(self.values[used], nodes[used])(value))
        return np.vstack([(nodes[step + 1] - nodes[step]) / 2, np.diff(polynomials, axis=0)])

    def gaps(self, at: np.ndarray) -> np.ndarray:
        """(B, inner): each is 1 at its inner point, and 0 at the others and at all values."""
        return _straight_beyond_ends(self._finer_spline, at)

    @cached_property
    def _spline(self) -> CubicSpline:
        return _cardinal_spline(self.values)

    @cached_property
    def _finer_spline(self) -> CubicSpline:
        points = np.sort(np.r_[self.values, self.inner])
        return CubicSpline(points, 1.0 * (points[:, None] == self.inner))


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


def _cardinal_spline(values: np.ndarray) -> CubicSpline:
    """Through two values it is a line, and through three a parabola."""
    return CubicSpline(values, np.eye(len(values)))


def _straight_beyond_ends(spline: CubicSpline, at: np.ndarray) -> np.ndarray:
    inside = at.clip(spline.x[0], spline.x[-1])
    if (inside == at).all():
        return spline(at)
    return spline(inside) + (at - inside)[:, None] * spline(inside, 1)
