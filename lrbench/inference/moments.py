"""The exact expectation and covariance of sums over the data, from the simulated rows.

For a Poisson process the sum of t(x) has the mean sum(w t) and the covariance sum(w t t'), both
over simulated rows (Campbell's theorem). The first is itself uncertain, by the spread of the
simulated events' terms w t.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from lrbench.core.arrays import summing
from lrbench.inference.cells import Cells
from lrbench.inference.interpolation import Gap, Terms
from lrbench.inference.simulation import Simulation

ASTRAY = 0.3  # of an estimated miss of the spline, by which it may be off in any direction
EVENTS_AT_ONCE = 20_000

Values = Callable[[int], np.ndarray]  # from a source's number to the values (n, K) of its rows


@dataclass(frozen=True)
class Moments:
    """For each of J templates, the `mean` (J, K) of the sums and their `variance` (J, K, K).

    `grouped_variance` is that for data whose rows come in groups. The templates in `families[f]`
    share events, and `noise[f]` (j x j, K x K) has the covariances of their means. At the morphs'
    inner points the spline needs the `corrections` (gaps, K), and may still have the
    independent `misses` (gaps, any, K).
    """

    mean: np.ndarray
    variance: np.ndarray
    grouped_variance: np.ndarray
    families: Sequence[np.ndarray]
    noise: Sequence[np.ndarray]
    corrections: np.ndarray
    misses: np.ndarray
    reference: np.ndarray  # the variance of a mixture of all processes, which is never singular
    cells: Cells

    def expectation(self, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Of the sums (B, K), for the coefficients (B, J) and (B, gaps)."""
        return weights @ self.mean + gaps @ self.corrections

    def of_data(self, weights: np.ndarray, is_grouped: bool) -> np.ndarray:
        """The covariance (K, K) that the data's own fluctuations give, for `weights` (J,)."""
        return np.tensordot(weights, self.grouped_variance if is_grouped else self.variance, 1)

    def of_simulation(self, weights: np.ndarray) -> np.ndarray:
        """The covariance (B, K, K) that the simulated rows' noise gives the expectation."""
        first, second, noise = self._pairs
        products = weights[:, first] * weights[:, second]
        return (products @ noise).reshape(len(weights), *self.reference.shape)

    def of_misses(self, gaps: np.ndarray) -> np.ndarray:
        """The covariance (K, K) that stands for what the spline may miss, for `gaps` (gaps,)."""
        missed = (gaps[:, None, None] * self.misses).reshape(-1, len(self.reference))
        return missed.T @ missed

    def of_interpolation(self, gaps: np.ndarray) -> np.ndarray:
        """That, with a doubt of the misses' directions: what lies beside them would pull a fit."""
        sizes = gaps * self._miss_sizes
        return self.of_misses(gaps) + ASTRAY**2 * (sizes @ sizes) * self.reference

    @cached_property
    def _miss_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.misses[:, 0] @ self.axes, axis=1)

    @cached_property
    def axes(self) -> np.ndarray:
        """(K, K), along which the reference has unit variance."""
        return linalg.inv(linalg.cholesky(self.reference))

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first = np.concatenate([np.repeat(own, len(own)) for own in self.families])
        second = np.concatenate([np.tile(own, len(own)) for own in self.families])
        return first, second, np.vstack(self.noise)


def find_moments(
    simulation: Simulation, values: Values, gaps: Sequence[Gap], mixture: np.ndarray, cells: Cells
) -> Moments:
    """`mixture` (J,) weighs the templates into the reference."""
    values = lru_cache(maxsize=1)(values)
    size = cells.centres.shape[1]
    mean = np.zeros((len(mixture), size))
    variance, grouped = np.zeros((2, len(mixture), size, size))
    reference = np.zeros((size, size))
    families = _families(simulation)
    noise = []
    for templates in families:
        events = np.unique(np.concatenate([simulation.rows(j).event for j in templates]))
        terms = np.zeros((len(events), len(templates), size), np.float32)
        # In these units float32 can hold the terms, whatever the weights' own.
        units = np.array([np.abs(simulation.weights[j]).max() for j in templates])
        for place, j in enumerate(templates):
            own = values(simulation.source_of[j]).astype(float)
            by_event = summing(np.searchsorted(events, simulation.rows(j).event), len(events))
            weighted = simulation.weights[j][:, None] * own
            mean[j] = weighted.sum(axis=0)
            variance[j] = grouped[j] = own.T @ weighted
            if simulation.is_grouped:
                joint = (by_event @ own).T @ (by_event @ weighted)
                grouped[j] = (joint + joint.T) / 2
            if mixture[j]:
                reference += mixture[j] * (own.T * np.abs(simulation.weights[j])) @ own
            scaling = simulation.scaling[[j]].toarray()[0, events]
            terms[:, place] = (by_event @ weighted + np.outer(scaling, mean[j])) / units[place]
        in_units = _noise(
            terms, events, simulation.scaling[templates], mean[templates] / units[:, None]
        )
        noise.append(in_units * np.outer(units, units).reshape(-1, 1))
    reference += 1e-9 * np.trace(reference) * np.eye(size)
    corrections, misses = _interpolation_errors(gaps, values, mean, reference)
    return Moments(mean, variance, grouped, families, noise, corrections, misses, reference, cells)


def _families(simulation: Simulation) -> list[np.ndarray]:
    """The sets of templates that are linked by common events, be it only through a count."""
    templates = range(len(simulation.weights))
    family_of_event = np.full(simulation.scaling.shape[1], -1)
    for source in simulation.sources:
        family_of_event[source.event] = source.family
    uses = np.zeros((len(templates), len(simulation.sources) + 1))
    for j in templates:
        uses[j, simulation.rows(j).family] = 1
        uses[j, family_of_event[simulation.scaling[[j]].indices]] = 1
    uses = uses[:, :-1]  # the last is for events that pass the cut nowhere
    count, labels = csgraph.connected_components(uses @ uses.T)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _noise(
    terms: np.ndarray, events: np.ndarray, scaling: sparse.csr_array, mean: np.ndarray
) -> np.ndarray:
    """From the `terms` (events, j, K) of the events that pass the cut. Others only scale a mean."""
    count, size = mean.shape
    flat = terms.reshape(len(events), -1)
    products = np.zeros((count * size, count * size))
    for start in range(0, len(events), EVENTS_AT_ONCE):
        block = flat[start : start + EVENTS_AT_ONCE].astype(float)
        products += block.T @ block
    by_pair = products.reshape(count, size, count, size).swapaxes(1, 2)
    failing = scaling[:, np.setdiff1d(scaling.indices, events)]
    by_pair += np.einsum("ij,ik,jl->ijkl", (failing @ failing.T).toarray(), mean, mean)
    return by_pair.reshape(count**2, -1)


def _interpolation_errors(
    gaps: Sequence[Gap], values: Values, mean: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corrections (gaps, K) and the misses (gaps, 3, K)."""
    size = len(reference)
    sums = [own for gap in gaps for own in (gap.correction, gap.estimate)]
    totals = _totals(sums, values, size).reshape(len(gaps), 2, size)
    axes = linalg.inv(linalg.cholesky(reference))
    misses = [gap.misses(own[0], own[1], mean, axes) for gap, own in zip(gaps, totals, strict=True)]
    return totals[:, 0], np.reshape(misses, (len(gaps), 3, size))


def _totals(sums: Sequence[Terms], values: Values, size: int) -> np.ndarray:
    totals = np.zeros((len(sums), size))
    for source in sorted({term.source for terms in sums for term in terms}):
        for total, terms in zip(totals, sums, strict=True):
            for term in (term for term in terms if term.source == source):
                total += term.weight @ values(source)[term.rows]
    return totals
