"""The exact expectation and covariance of sums over the data, from the simulated rows.

For a Poisson process the sum of t(x) has the mean sum(w t) and the covariance sum(w t t'), both
over simulated rows (Campbell's theorem). The first is itself uncertain, by the spread of the
simulated events' terms w t.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, special
from scipy.interpolate import CubicSpline

from lrbench.inference.model import Model
from lrbench.inference.simulation import Simulation
from lrbench.inference.statistics import Statistics

MIN_VARIANCE = 0.01  # of the nominal one; a negative rate must not take it to zero
EVENTS_AT_ONCE = 20_000

Values = Callable[[int], np.ndarray]  # from a source's number to the values (n, K) of its rows
Gap = list[
    tuple[int, np.ndarray, np.ndarray]
]  # templates, some of their rows, and weights on those


@dataclass(frozen=True)
class Moments:
    """For each of J templates, the `mean` (J, K) of the sums and their `variance` (J, K, K).

    `grouped_variance` is that for data whose rows come in groups. The templates in `families[f]`
    share events, and `noise[f]` (j x j, K x K) has the covariances of their means.
    `misses` (gaps, K) is what interpolation may miss midway between two templates.
    """

    mean: np.ndarray
    variance: np.ndarray
    grouped_variance: np.ndarray
    families: Sequence[np.ndarray]
    noise: Sequence[np.ndarray]
    misses: np.ndarray
    reference: np.ndarray  # the variance of a mixture of all templates, which is never singular

    def of_data(self, weights: np.ndarray, is_grouped: bool) -> np.ndarray:
        """The covariance (K, K) that the data's own fluctuations give, for `weights` (J,)."""
        given = np.tensordot(weights, self.grouped_variance if is_grouped else self.variance, 1)
        sizes, axes = linalg.eigh(given, self.reference)
        if sizes[0] > 1e-3 * MIN_VARIANCE:
            return given
        axes = self.reference @ axes
        return (axes * sizes.clip(MIN_VARIANCE)) @ axes.T

    def of_simulation(self, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The covariance (B, K, K) of the expectation, for weights (B, J) and (B, gaps)."""
        missed, size = gaps[:, :, None] * self.misses, self.mean.shape[1]
        first, second, noise = self._pairs
        sampled = (weights[:, first] * weights[:, second]) @ noise
        return sampled.reshape(-1, size, size) + missed.mT @ missed

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first = np.concatenate([np.repeat(own, len(own)) for own in self.families])
        second = np.concatenate([np.tile(own, len(own)) for own in self.families])
        return first, second, np.vstack(self.noise)


def find_moments(
    simulation: Simulation, values: Values, gaps: Sequence[Gap], mixture: np.ndarray
) -> Moments:
    """`mixture` (J,) weighs the templates into the reference."""
    count, size = len(simulation.weights), values(0).shape[1]
    mean, misses = np.zeros((count, size)), np.zeros((len(gaps), size))
    variance, grouped = np.zeros((2, count, size, size))
    reference, families, noise = np.zeros((size, size)), [], []
    family_of = np.array([simulation.rows(j).family for j in range(count)])
    for family in np.unique(family_of):
        templates = np.flatnonzero(family_of == family).tolist()
        events = 1 + max(simulation.rows(j).event.max() for j in templates)
        terms, last = np.zeros((events, len(templates), size), np.float32), -1
        for place, j in enumerate(templates):
            if last != (last := simulation.source_of[j]):
                own, event = values(last).astype(float), simulation.rows(j).event
                by_event = sparse.csr_array(
                    (np.ones(len(own)), (event, np.arange(len(own)))), (events, len(own))
                )
            weighted = simulation.weights[j][:, None] * own
            mean[j], variance[j] = weighted.sum(axis=0), own.T @ weighted
            joint = (
                (by_event @ own).T @ (by_event @ weighted) if simulation.is_grouped else variance[j]
            )
            grouped[j] = (joint + joint.T) / 2
            if mixture[j]:
                reference += mixture[j] * (own.T * np.abs(simulation.weights[j])) @ own
            if (shares := simulation.normalisers[j]) is not None:
                weighted -= np.outer(shares, mean[j])
            terms[:, place] = by_event @ weighted
            for index, gap in enumerate(gaps):
                misses[index] += sum(weight @ own[rows] for k, rows, weight in gap if k == j)
        flat, products = terms.reshape(events, -1), np.zeros(2 * (len(templates) * size,))
        for start in range(0, events, EVENTS_AT_ONCE):
            block = flat[start : start + EVENTS_AT_ONCE].astype(float)
            products += block.T @ block
        families.append(np.array(templates))
        by_pair = products.reshape(len(templates), size, len(templates), size).swapaxes(1, 2)
        noise.append(by_pair.reshape(len(templates) ** 2, -1))
    reference += 1e-9 * np.trace(reference) * np.eye(size)
    return Moments(mean, variance, grouped, families, noise, misses, reference)


def interpolation_gaps(model: Model, simulation: Simulation, statistics: Statistics) -> list[Gap]:
    """Between each two templates, weights that estimate the error of interpolating there.

    Templates are interpolated as densities. The classifiers interpolate their logarithms instead,
    which is exact for a shifted normal, and the difference is taken as an uncertainty.
    """
    shapes, gaps = {shape.name: shape for shape in statistics.shapes}, list[Gap]()
    for morph in model.morphs:
        shape, middles = shapes[morph.shape], (morph.values[1:] + morph.values[:-1]) / 2
        basis = CubicSpline(shape.values, np.eye(len(shape.values)))(np.r_[morph.values, middles])
        logs, sizes, chosen = [], [], []
        for j in morph.templates:
            source = simulation.rows(j)
            rows = np.arange(len(source.codes))[:: len(source.codes) // 20_000 + 1]
            X, own = simulation.coding.expand(source.codes[rows]), np.empty((len(basis), len(rows)))
            for k in np.unique(fold := source.fold[rows]):
                own[:, fold == k] = basis @ shape.log_ratios(X[fold == k], k)
            weight = np.abs(simulation.weights[j][rows])
            logs.append(own)
            sizes.append(weight / (weight.sum() or 1))
            chosen.append(rows)
        # Each value's distribution, as weights on the pooled rows of all the templates.
        pooled = np.hstack(logs)
        pooled -= special.logsumexp(pooled[: len(morph.values)], axis=0)
        shares = np.exp(pooled.clip(max=5)) * np.concatenate(sizes)
        known, between = np.split(shares / shares.sum(axis=1, keepdims=True), [len(morph.values)])
        total = simulation.weights[model.processes.index(morph.process)].sum()
        for missed in total * (between - morph.basis(middles) @ known):
            parts = np.split(missed, np.cumsum([len(rows) for rows in chosen])[:-1])
            gaps.append(list(zip(morph.templates, chosen, parts, strict=True)))
    return gaps
