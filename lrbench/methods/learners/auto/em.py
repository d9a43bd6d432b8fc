"""A mixture of Student's t or normal distributions, fitted by EM without looking at the labels.

Rows come as `terms` (T, n): 1, the columns and their products. Every step is then a matrix product.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lrbench._utils import progress
from lrbench.methods.budget import TimeBudget

NORMAL = 1e6  # degrees of freedom that stand for a normal distribution
FREEDOMS = (3, 5, 8, 14, 30, NORMAL)
MAX_CLUSTERS = 24
COST = 3  # of a parameter, in log likelihood


def quadratic_terms(x: np.ndarray) -> np.ndarray:
    return np.vstack(
        [np.ones(len(x), x.dtype), x.T, *(x.T[i] * x.T[i:] for i in range(x.shape[1]))]
    )


def log_sum(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln of the sum of exp(logs) over the first axis, and each entry's share of that sum."""
    top = logs.max(axis=0)
    # In float32 for speed, and kept clear of its slow subnormal numbers.
    parts = np.exp(np.maximum(logs - top, -30).astype(np.float32, copy=False))
    total = parts.sum(axis=0, dtype=logs.dtype)
    return top + np.log(total), parts / total.astype(np.float32, copy=False)


def falloff(squares: np.ndarray, freedom: float, columns: int) -> np.ndarray:
    """How far the log density lies below its peak, at these squared distances."""
    if freedom == NORMAL:
        return squares / 2
    return (freedom + columns) / 2 * np.log(1 + squares.clip(0) / freedom)


@dataclass(frozen=True)
class Clusters:
    """Each has a `size` (K,) in rows, a `centre` (K, D) and a `scatter` matrix (K, D, D)."""

    size: np.ndarray
    centre: np.ndarray
    scatter: np.ndarray
    freedom: float

    @property
    def columns(self) -> int:
        return self.centre.shape[1]

    def forms(self) -> np.ndarray:
        """(K, T): these times the terms are the squared Mahalanobis distances."""
        precision = np.linalg.inv(self.scatter)
        (i, j) = np.triu_indices(self.columns)
        pull = np.einsum("kij,kj->ki", precision, self.centre)
        products = precision[:, i, j] * np.where(i == j, 1, 2)
        return np.c_[(pull * self.centre).sum(axis=1), -2 * pull, products]

    def peaks(self) -> np.ndarray:
        """(K,): the log density at each centre, but for a constant that depends on D alone."""
        half = self.columns / 2
        shape = self.freedom / 2
        tails = special.gammaln(shape + half) - special.gammaln(shape) - half * math.log(shape)
        return np.log(self.size / self.size.sum()) - np.linalg.slogdet(self.scatter)[1] / 2 + tails

    def explain(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's log density (n,), its memberships (K, n) and its squared distances (K, n)."""
        squares = self.forms().astype(terms.dtype) @ terms
        peaks = self.peaks().astype(terms.dtype)[:, None]
        return *log_sum(peaks - falloff(squares, self.freedom, self.columns)), squares

    def updated(self, terms: np.ndarray, weight: np.ndarray) -> "Clusters":
        """One step of EM. The scatter may be singular until it is `padded`."""
        _, members, squares = self.explain(terms)
        members *= weight
        size = members.sum(axis=1, dtype=float) + 1e-3
        if self.freedom != NORMAL:  # far rows count less
            members *= (self.freedom + self.columns) / (self.freedom + squares.clip(0))
        sums = (members @ terms.T).astype(float)
        means = sums / (sums[:, :1] + 1e-3)
        (i, j) = np.triu_indices(self.columns)
        centre = means[:, 1 : 1 + self.columns]
        second = np.empty_like(self.scatter)
        second[:, i, j] = second[:, j, i] = means[:, 1 + self.columns :]
        return Clusters(size, centre, second - centre[:, :, None] * centre[:, None], self.freedom)

    def padded(self) -> "Clusters":
        """Widened a little, so that no cluster collapses onto a few rows or onto one value."""
        values, axes = np.linalg.eigh(self.scatter)
        values = values.clip(0) + (0.5 / (self.size + 1) + 1e-4)[:, None]
        return replace(self, scatter=(axes * values[:, None]) @ axes.mT)

    def refined(self, terms: np.ndarray, weight: np.ndarray, steps: int) -> "Clusters":
        clusters = self
        for _ in range(steps):
            clusters = clusters.updated(terms, weight).padded()
        return clusters

    def without(self, k: int) -> "Clusters":
        kept = np.arange(len(self.size)) != k
        return Clusters(self.size[kept], self.centre[kept], self.scatter[kept], self.freedom)


def best_freedom(fits: Sequence[tuple[Clusters, np.ndarray, np.ndarray]]) -> float:
    """The tails that suit these mixtures best, each on some of its own terms and weights."""

    def likelihood(freedom: float) -> float:
        return sum(
            replace(clusters, freedom=freedom).explain(terms[:, :3000])[0] @ weight[:3000]
            for clusters, terms, weight in fits
        )

    return max(FREEDOMS, key=likelihood)


def find_clusters(
    x: np.ndarray, weight: np.ndarray, rng: np.random.Generator, time: TimeBudget
) -> Clusters:
    """Starts with too many, and drops the one least missed for as long as that pays."""
    from sklearn.cluster import kmeans_plusplus

    terms = quadratic_terms(x)
    count = int(np.clip(weight.sum() / (2 * len(terms)), 1, min(MAX_CLUSTERS, len(x))))
    centres = kmeans_plusplus(x.clip(-3, 3), count, random_state=int(rng.integers(2**31)))[0]
    spheres = np.tile(0.3 * np.eye(x.shape[1]), (count, 1, 1))
    best = clusters = Clusters(np.ones(count), centres, spheres, 8).refined(terms, weight, 25)
    best_score = -math.inf
    cost = COST * len(terms)
    for left in range(count, 0, -1):
        progress.reached(0)
        clusters = replace(clusters, freedom=best_freedom([(clusters, terms, weight)]))
        density, members, _ = clusters.explain(terms)
        score = density @ weight - cost * left
        if score > best_score:
            best = clusters
            best_score = score
        if left == 1 or score < best_score - 3 * cost or time.is_past():
            break
        others = (1 - members).clip(1e-6) / (1 - clusters.size / clusters.size.sum())[:, None]
        least_missed = int(np.argmax(np.log(others) @ weight))
        clusters = clusters.without(least_missed).refined(terms, weight, 4)
    return best.refined(terms, weight, 15)
