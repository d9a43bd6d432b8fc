"""The error of a cross-fitted log ratio, as a random function that can be drawn from.

It is the sum of three independent parts, each with a normal factor of its own:

- the members' differences from their mean, which show where the method is unstable;
- a Laplace posterior for a smooth correction, with a sandwich for the weights and groups;
- the correction that the held-out rows ask for, which is the bias that can be seen.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from lrbench._moved import former_names
from lrbench._utils import progress
from lrbench._utils.threads import one_thread
from lrbench.core.rows import Rows
from lrbench.stats.logloss import LogLoss
from lrbench.stats.signed_weights import net_weight_share

SCORES = np.linspace(-3, 3, 13)
WAVES, FREE = 254, 2  # the free terms are 1 and the log ratio, which the prior leaves to the data
FREQUENCIES = (0.5, 5.0)
BLOCK, MAX_ROWS = 4096, 30_000
# Set on other draws than the published ones; see docs/uncertainty.md.
UNSEEN = 3.0  # the posterior's mean variance is at least this many times the members'
REFUTED = 4.0  # twice the loss of log evidence at which a prior's variance is ruled out
HIDDEN, FLEXIBLE = 5000.0, 5.0  # see `_hidden_variance`
SEEN = 0.7  # the share of the visible bias that counts as a standard error
SCALES = np.geomspace(1e-9, 1e3, 241)  # the prior variances on offer

__getattr__ = former_names(__name__)


@dataclass(frozen=True)
class FourierFeatures:
    """Random cosines of the log ratio and of the columns' normal scores, which `knots` give."""

    knots: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray

    @classmethod
    def fit(
        cls, X: np.ndarray, log_ratio: np.ndarray, rng: np.random.Generator
    ) -> "FourierFeatures":
        """Half of them follow one column, as a histogram does, and half mix a few."""
        knots = np.quantile(np.c_[X, log_ratio], special.ndtr(SCORES), axis=0).T
        mixed = np.where(np.arange(WAVES) % 2, rng.integers(2, 5, WAVES), 1)
        varies = np.ptp(knots, axis=1)[:, None] > 0
        order = (rng.random((len(knots), WAVES)) - varies).argsort(axis=0).argsort(axis=0)
        axes = rng.normal(size=order.shape) * (order < mixed)
        lengths = rng.permutation(np.geomspace(*FREQUENCIES, WAVES))
        frequencies = axes * lengths / np.linalg.norm(axes, axis=0)
        return cls(knots, frequencies, rng.uniform(0, 2 * math.pi, WAVES))

    def __call__(self, X: np.ndarray, log_ratio: np.ndarray, dtype: type = float) -> np.ndarray:
        """(n, FREE + WAVES). The waves' squares sum to about 1."""
        pairs = zip((*X.T, log_ratio), self.knots, strict=True)
        scores = np.array([np.interp(values, knots, SCORES) for values, knots in pairs]).T
        angles: np.ndarray = scores.astype(dtype) @ self.frequencies.astype(dtype)
        angles += self.phases.astype(dtype)
        waves = angles.astype(np.float32, copy=False)  # whose cosine is ten times as fast
        np.cos(waves, out=waves)
        waves *= math.sqrt(2 / len(self.phases))
        return np.concatenate([np.c_[np.ones(len(X)), log_ratio], waves], axis=1, dtype=dtype)


@dataclass(frozen=True)
class Uncertainty:
    """Its methods take rows X (n, D) and the members' log ratios there, `values` (members, n).

    The waves times `modes` are the posterior's independent functions, and the correction.
    """

    waves: FourierFeatures
    modes: np.ndarray
    seed: int

    @classmethod
    def fit(cls, rows: Rows, held_out: np.ndarray, spread: np.ndarray, seed: int) -> "Uncertainty":
        """From each row's `held_out` log ratio, and the members' log ratios on some rows."""
        rng = np.random.default_rng(seed)
        some = rng.permutation(len(rows))[:5000]
        waves = FourierFeatures.fit(rows.X[some], held_out[some], rng)
        columns = int(np.count_nonzero(np.ptp(waves.knots[:-1], axis=1))) or 1
        with one_thread():
            likelihood = Likelihood.of(rows, held_out, waves, rng)
            typical = waves(rows.X[some], held_out[some])
            modes = likelihood.modes(typical, _member_variance(spread), columns)
        return cls(waves, modes.astype(np.float32), seed)

    def std(self, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The standard error (n,)."""
        mean, variance = values.mean(axis=0), values.var(axis=0, ddof=min(1, len(values) - 1))
        for block in _blocks(len(X)):
            terms = self.waves(X[block], mean[block], np.float32)
            parts = linalg.blas.strmm(1, self._triangle, terms.T, overwrite_b=True)
            variance[block] += np.einsum("ij,ij->j", parts, parts)
        return np.sqrt(variance)

    def replicas(self, X: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Log ratios (count, n). Each is the same function, whatever the count and other rows."""
        mean, size = values.mean(axis=0), self.modes.shape[1]
        # Unlike a Generator's, a RandomState's numbers stay the same in every NumPy.
        factors = np.random.RandomState(self.seed).normal(size=(count, size + len(values)))
        replicas = mean + factors[:, size:] @ (values - mean) / math.sqrt(max(len(values) - 1, 1))
        coefficients = factors[:, :size] @ self.modes.T
        for block in _blocks(len(X) if count else 0):
            replicas[:, block] += coefficients @ self.waves(X[block], mean[block]).T
        return replicas

    @cached_property
    def _triangle(self) -> np.ndarray:
        """R with |R t| = |t . modes| for all terms t. A triangle halves the work of the product."""
        return np.asfortranarray(np.linalg.qr(self.modes.T.astype(float), "r"), np.float32)


def _member_variance(values: np.ndarray) -> float:
    """The mean over rows. The wildest are capped, since their own spread speaks for them."""
    variances = values.var(axis=0, ddof=min(1, len(values) - 1))
    return float(variances.clip(max=np.quantile(variances, 0.99)).mean())


@dataclass(frozen=True)
class Likelihood:
    """The held-out log likelihood of a correction's coefficients, to second order.

    `noise` is the covariance of its `gradient`, in which each group counts once.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, rows: Rows, held_out: np.ndarray, waves: FourierFeatures, rng: np.random.Generator
    ) -> "Likelihood":
        net_share = net_weight_share(rows)
        weight = rows.balanced().weights() * net_share
        slope, bend = LogLoss.for_weights(weight).derivatives(held_out, rows.y)
        pull, size = -weight * slope, FREE + len(waves.phases)
        gradient = np.zeros(size)
        for block in _blocks(len(rows)):
            progress.reached(0)
            terms = waves(rows.X[block], held_out[block], np.float32)
            gradient += pull[block].astype(np.float32) @ terms

        some, group, boost = _whole_groups(rows, np.abs(weight), rng)
        terms = waves(rows.X[some], held_out[some], np.float32)
        # A signed weight is replaced by its mean near the row, or the curvature would be noise.
        mass = np.abs(weight) * net_share
        mass = boost * (mass * bend)[some] * (weight.sum() / mass.sum())
        scaled = terms * np.sqrt(mass).astype(np.float32)[:, None]
        curvature = scaled.T @ scaled
        scores = terms * pull[some].astype(np.float32)[:, None]
        for side in (rows.y[some], ~rows.y[some]):  # each sample's total weight is fixed
            total, own = (boost * side).astype(np.float32) @ scores, weight[some] * side
            scores -= np.outer(own / (own @ boost), total).astype(np.float32)
        scores *= np.sqrt(boost).astype(np.float32)[:, None]
        if rows.group is not None:
            scores = np.add.reduceat(scores, np.flatnonzero(np.diff(group, prepend=-1)))
        noise = (scores.T @ scores).astype(float)
        # With this factor on the weights, the loss is as sure as the rows allow.
        factor = curvature[FREE:, FREE:].trace() / (noise[FREE:, FREE:].trace() + 1e-6)
        return cls(factor * gradient, factor * curvature.astype(float), factor**2 * noise)

    def modes(self, terms: np.ndarray, member_variance: float, columns: int) -> np.ndarray:
        """The functions of the error, as coefficients. `terms` are those of some typical rows."""
        # In coordinates that make the curvature diagonal, every prior scale costs next to nothing.
        size, free, curvature = len(self.gradient), np.s_[:FREE], self.curvature
        firm = curvature[free, free] + np.eye(FREE)
        basis = np.eye(size)
        basis[free, FREE:] = -np.linalg.solve(firm, curvature[free, FREE:])
        rest = curvature[FREE:] @ basis[:, FREE:]
        sureness, axes = np.linalg.eigh(rest)
        sureness = sureness.clip(0)
        basis[:, FREE:] = basis[:, FREE:] @ axes
        basis[free, free] = np.linalg.inv(np.linalg.cholesky(firm)).T
        gradient, reach = self.gradient @ basis, np.square(terms @ basis).mean(axis=0)

        variances = 1 / (sureness + 1 / SCALES[:, None])
        evidence = variances @ gradient[FREE:] ** 2 + np.log(variances / SCALES[:, None]).sum(1)
        unseen = np.searchsorted((variances @ reach[FREE:])[:-1], UNSEEN * member_variance)
        seen = np.argmax(evidence >= evidence.max() - REFUTED)  # the least that the rows allow
        hidden = _hidden_variance(firm[0, 0], member_variance, columns)
        scale = max(SCALES[seen], SCALES[unseen], hidden)

        variance = np.r_[np.ones(FREE), 1 / (sureness + 1 / scale)]
        prior = np.diag(np.r_[np.zeros(FREE), np.full(size - FREE, 1 / scale)])
        prior[free, free] = basis[free, free].T @ basis[free, free]
        covariance = variance[:, None] * (basis.T @ self.noise @ basis + prior) * variance
        values, axes = np.linalg.eigh(covariance)
        return basis @ np.c_[axes * np.sqrt(values.clip(0)), SEEN * variance * gradient]


def _hidden_variance(information: float, member_variance: float, columns: int) -> float:
    """The least variance of the prior: few rows in many columns can hide much from every member.

    It is lower if the members found a signal and agree on it as fits of a short formula would.
    """
    flexibility = min(1, member_variance * information / FLEXIBLE) if member_variance > 1e-12 else 1
    return min(1, HIDDEN * flexibility * columns**1.5 / information**2)


def _whole_groups(
    rows: Rows, size: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About MAX_ROWS rows sorted by group, their groups, and how many rows each stands for."""
    group = np.arange(len(rows)) if rows.group is None else rows.group
    chance = np.ones(group.max() + 1)
    if len(rows) > MAX_ROWS:  # heavy groups matter most, and so are likeliest to be taken
        totals = np.bincount(group, size)
        chance = (totals * MAX_ROWS / (totals @ np.bincount(group))).clip(max=1)
    some = np.flatnonzero((rng.random(len(chance)) < chance)[group])
    some = some[np.argsort(group[some], kind="stable")]
    return some, group[some], 1 / chance[group[some]]


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, count, BLOCK))
