"""The posterior of a smooth correction to a log ratio, given its held-out residuals.

The correction is a Gaussian process, written in random Fourier features (Rahimi and Recht, 2007).
Its posterior is Laplace's, with a sandwich covariance (White, 1982) for weights and groups.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import common_share, net_shares

NORMAL_KNOTS = np.linspace(
    -3, 3, 13
)  # a column is mapped onto a unit normal through these quantiles
WAVES = 254
FREQUENCIES = (0.5, 5.0)  # from a slope across all rows to a tenth of their range
MAX_LINEAR = 128  # columns with a linear term; beyond that, those whose means are missed most
LINEAR_PRECISION = 3.0  # of such a slope's prior, which weighs as much as a dozen rows
BLOCK = 4096
MAX_ROWS = 30_000
SCALES = np.geomspace(1e-9, 1e3, 241)  # the variances on offer for the waves' prior
# These were set by coverage, on other draws than the published ones; see docs/uncertainty.md.
UNSEEN = 3.0  # the waves' mean variance is at least this many times the members'
REFUTED = 4.0  # twice the loss of log evidence at which a prior's variance is ruled out
# see `_hidden_variance`
HIDDEN = 5000.0
FLEXIBLE = 5.0
SEEN = 0.7  # the share of the visible bias that counts as a standard error
MAX_FACTOR = 1e5  # by which paired rows may be surer than independent ones, within float32
WILDEST = 0.99  # the quantile at which the members' variance is capped, for its mean


@dataclass(frozen=True)
class FourierFeatures:
    """Random cosines of the columns' normal scores, which `knots` give, and of the log ratio's.

    Before them come the free terms, whose prior is wide: 1, the log ratio, and the scores of the
    `linear` columns. So no shrinkage hides the noise of a reweighted mean.
    """

    knots: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray
    linear: tuple[int, ...] = ()

    @classmethod
    def fit(cls, rows: Rows, log_ratio: np.ndarray, rng: np.random.Generator) -> "FourierFeatures":
        """Half of the waves follow one column, as a histogram does, and half mix a few."""
        knots = np.quantile(np.c_[rows.X, log_ratio], special.ndtr(NORMAL_KNOTS), axis=0).T
        mixed = np.where(np.arange(WAVES) % 2, rng.integers(2, 5, WAVES), 1)
        varies = np.ptp(knots, axis=1)[:, None] > 0
        order = (rng.random((len(knots), WAVES)) - varies).argsort(axis=0).argsort(axis=0)
        axes = rng.normal(size=order.shape) * (order < mixed)
        lengths = rng.permutation(np.geomspace(*FREQUENCIES, WAVES))
        frequencies = axes * lengths / np.linalg.norm(axes, axis=0)
        phases = rng.uniform(0, 2 * math.pi, WAVES)
        linear = np.flatnonzero(varies[:-1])
        if len(linear) > MAX_LINEAR:
            scores = cls(knots, frequencies, phases).scores(rows.X, log_ratio)[:, linear]
            residual = rows.y - special.expit(log_ratio)
            missed = np.abs((residual - residual.mean()) @ scores)
            linear = np.sort(linear[np.argsort(-missed)[:MAX_LINEAR]])
        return cls(knots, frequencies, phases, tuple(linear.tolist()))

    @property
    def free(self) -> int:
        return 2 + len(self.linear)

    def scores(self, X: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        """(n, D + 1)."""
        pairs = zip((*X.T, log_ratio), self.knots, strict=True)
        return np.array([np.interp(values, knots, NORMAL_KNOTS) for values, knots in pairs]).T

    def __call__(self, X: np.ndarray, log_ratio: np.ndarray, dtype: type = float) -> np.ndarray:
        """The terms (n, free + WAVES). The waves' squares sum to about 1."""
        scores = self.scores(X, log_ratio)
        angles: np.ndarray = scores.astype(dtype) @ self.frequencies.astype(dtype)
        angles += self.phases.astype(dtype)
        waves = angles.astype(np.float32, copy=False)  # whose cosine is ten times as fast
        np.cos(waves, out=waves)
        waves *= math.sqrt(2 / len(self.phases))
        free = np.c_[np.ones(len(X)), log_ratio, scores[:, list(self.linear)]]
        return np.concatenate([free, waves], axis=1, dtype=dtype)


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
        shares = net_shares(rows)
        weight = rows.balanced().weights() * common_share(rows, shares)
        slope, bend = LogLoss.for_weights(weight).derivatives(held_out, rows.y)
        pull = -weight * slope
        gradient = np.zeros(waves.free + len(waves.phases))
        for block in blocks(len(rows)):
            progress.reached(0)
            terms = waves(rows.X[block], held_out[block], np.float32)
            gradient += pull[block].astype(np.float32) @ terms

        some, group, boost = _whole_groups(rows, np.abs(weight), rng)
        terms = waves(rows.X[some], held_out[some], np.float32)
        # A signed weight is replaced by its mean near the row, or the curvature would be noise.
        mass = np.abs(weight) * np.where(rows.y, shares[1], shares[0])
        mass = boost * (mass * bend)[some] * (weight.sum() / mass.sum())
        scaled = terms * np.sqrt(mass)[:, None]
        curvature = scaled.T @ scaled
        scores = terms * pull[some].astype(np.float32)[:, None]
        for side in (rows.y[some], ~rows.y[some]):  # each sample's total weight is fixed
            total = (boost * side).astype(np.float32) @ scores
            own = weight[some] * side
            scores -= np.outer(own / (own @ boost), total).astype(np.float32)
        scores *= np.sqrt(boost).astype(np.float32)[:, None]
        if rows.group is not None:
            scores = np.add.reduceat(scores, np.flatnonzero(np.diff(group, prepend=-1)))
        noise = scores.T.astype(float) @ scores.astype(float)
        wavy = np.s_[waves.free :]
        # With this factor on the weights, the loss is as sure as the rows allow.
        bent = curvature[wavy, wavy].trace()
        factor = bent / (noise[wavy, wavy].trace() + bent / MAX_FACTOR + 1e-6)
        return cls(factor * gradient, factor * curvature, factor**2 * noise)

    def modes(self, waves: FourierFeatures, terms: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The functions of the error, as coefficients.

        `terms` are those of some typical rows, and `values` the members' log ratios there.
        """
        # In coordinates that make the curvature diagonal, every prior scale costs next to nothing.
        size = len(self.gradient)
        curvature = self.curvature
        free = np.s_[: waves.free]
        wavy = np.s_[waves.free :]
        precision = np.diag(np.r_[1, 1, np.full(len(waves.linear), LINEAR_PRECISION)])
        firm = curvature[free, free] + precision + 1e-12 * np.diag(curvature.diagonal()[free])
        basis = np.eye(size)
        basis[free, wavy] = -np.linalg.solve(firm, curvature[free, wavy])
        sureness, axes = np.linalg.eigh(curvature[wavy] @ basis[:, wavy])
        sureness = sureness.clip(0)
        basis[:, wavy] = basis[:, wavy] @ axes
        basis[free, free] = np.linalg.inv(np.linalg.cholesky(firm)).T
        gradient = self.gradient @ basis
        reach = np.square(terms @ basis).mean(axis=0)

        variances = 1 / (sureness + 1 / SCALES[:, None])
        spread = member_variance(values)
        evidence = variances @ gradient[wavy] ** 2 + np.log(variances / SCALES[:, None]).sum(1)
        unseen = np.searchsorted((variances @ reach[wavy])[:-1], UNSEEN * spread)
        seen = np.argmax(evidence >= evidence.max() - REFUTED)  # the least that the rows allow
        columns = int(np.count_nonzero(np.ptp(waves.knots[:-1], axis=1))) or 1
        hidden = _hidden_variance(firm[0, 0], spread, columns)
        scale = max(SCALES[seen], SCALES[unseen], hidden)

        variance = np.r_[np.ones(waves.free), 1 / (sureness + 1 / scale)]
        prior = np.diag(np.r_[np.zeros(waves.free), np.full(size - waves.free, 1 / scale)])
        prior[free, free] = basis[free, free].T @ precision @ basis[free, free]
        covariance = variance[:, None] * (basis.T @ self.noise @ basis + prior) * variance
        eigenvalues, axes = np.linalg.eigh(covariance)
        return basis @ np.c_[axes * np.sqrt(eigenvalues.clip(0)), SEEN * variance * gradient]


def member_variance(values: np.ndarray) -> float:
    """The mean over rows. The wildest are capped, since their own spread speaks for them."""
    variances = values.var(axis=0, ddof=min(1, len(values) - 1))
    return float(variances.clip(max=np.quantile(variances, WILDEST)).mean())


def _hidden_variance(information: float, spread: float, columns: int) -> float:
    """The least variance of the prior: few rows in many columns can hide much from every member.

    It is lower if the members found a signal and agree on it as fits of a short formula would.
    """
    flexibility = min(1, spread * information / FLEXIBLE) if spread > 1e-12 else 1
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


def blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, count, BLOCK))
