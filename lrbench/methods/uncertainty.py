"""The error of a cross-fitted log ratio, as a random function that can be drawn from.

It is the sum of four independent parts:

- the members' differences from their mean, which show where the method is unstable;
- the posterior of a smooth correction, from `posterior`;
- the correction that the held-out rows ask for, which is the bias that can be seen;
- a nugget, as in kriging: the error that is too fine for that correction.

Each draw is then held to what the fitted rows allow, and normalised on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from lrbench._utils.digests import digest
from lrbench._utils.threads import one_thread
from lrbench.core.arrays import systematic
from lrbench.core.folds import subsample
from lrbench.core.residuals import Residuals, neighbour_order
from lrbench.core.rows import Rows
from lrbench.methods.posterior import FourierFeatures, Likelihood, blocks, member_variance

TYPICAL_ROWS = 5000  # enough to find the columns' quantiles and the members' spread
# Structure that the rows cannot resolve shows in part: members differ on it, and near rows share
# it. The nugget is these multiples of the two, set by coverage as the constants in `posterior` are.
UNRESOLVED = 4.5
FINER = 2.5
MAX_NUGGET = 0.11
NUGGET_ROWS = 1_000_000
NUGGET_COLUMNS = 12
NEIGHBOURS = 32
NUGGET_FREQUENCY = 30.0  # so high that even near rows have unrelated draws
DISTINCT_REPLICAS = 1000  # are normalised in the fit; later ones repeat them
REFERENCE_ROWS = 2000  # of the denominator, on which that is done
# A normal is a poor posterior where the ratio is tiny: rows there forbid a large rise, and allow
# any fall. So a replica lies at most a ceiling above the estimate or above `LOW`, whichever is
# higher. Its ceiling is the first that leaves its total about as the estimate's.
CEILINGS = (3.0, 2.0, 1.0, 0.5)
LOW = -2.0
MAX_LOG_TOTAL = 0.4
MIN_NET_TOTAL = 0.1  # of the absolute one; below that, signed weights cancel too far to normalise

Members = Callable[[np.ndarray], np.ndarray]  # from rows (n, D) to log ratios (members, n)


@dataclass(frozen=True)
class Uncertainty:
    """Its methods take rows X (n, D) and the members' log ratios there, `values` (members, n).

    The terms of `waves` times `modes` are the posterior's independent functions, and last the
    correction. `nugget` is a variance. Replica k has the `ceilings[k]`, and `offsets[k]`
    normalises it. Models of format 2 have none of these three.
    """

    waves: FourierFeatures
    modes: np.ndarray
    seed: int
    nugget: float = 0.0
    ceilings: np.ndarray | None = None
    offsets: np.ndarray | None = None

    @classmethod
    def fit(cls, rows: Rows, held_out: np.ndarray, members: Members, seed: int) -> "Uncertainty":
        """From each row's `held_out` log ratio."""
        rng = np.random.default_rng(seed)
        some = rng.permutation(len(rows))[:TYPICAL_ROWS]
        X = rows.X[some]
        waves = FourierFeatures.fit(rows[some], held_out[some], rng)
        values = members(X)
        with one_thread():
            likelihood = Likelihood.of(rows, held_out, waves, rng)
            modes = likelihood.modes(waves, waves(X, held_out[some]), values).astype(np.float32)
            # From the data too, so that two models' replicas are unrelated whatever their seeds.
            own_seed = int(digest(str(seed), X.astype(np.float32), rows.y, rows.shares())[:8], 16)
            nugget = UNRESOLVED * member_variance(values)
            nugget = min(nugget + FINER * _neighbours_variance(rows, held_out, waves), MAX_NUGGET)
            return cls(waves, modes, own_seed, nugget)._normalised(rows, held_out, members, rng)

    def std(self, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The standard error (n,)."""
        mean = values.mean(axis=0)
        variance = values.var(axis=0, ddof=min(1, len(values) - 1))
        for block in blocks(len(X)):
            terms = self.waves(X[block], mean[block], np.float32)
            parts = linalg.blas.strmm(1, self._triangle, terms.T, overwrite_b=True)
            variance[block] += np.einsum("ij,ij->j", parts, parts)
        return np.sqrt(variance + self.nugget)

    def replicas(self, X: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Log ratios (count, n). Each is the same function, whatever the count and other rows."""
        if self.ceilings is None or self.offsets is None:
            return values.mean(axis=0) + self._deviations(X, values, count)
        deviations = self._deviations(X, values, min(count, len(self.offsets)))
        room = (LOW - values.mean(axis=0)).clip(0)
        for own, ceiling, offset in zip(deviations, self.ceilings, self.offsets, strict=False):
            own[:] = np.minimum(own, room + ceiling) - offset
        return values.mean(axis=0) + deviations[np.arange(count) % len(self.offsets)]

    def _deviations(self, X: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        mean = values.mean(axis=0)
        size = self.modes.shape[1]
        # Unlike a Generator's, a RandomState's numbers stay the same in every NumPy.
        factors = np.random.RandomState(self.seed).normal(size=(count, size + len(values)))
        deviations = factors[:, size:] @ (values - mean) / math.sqrt(max(len(values) - 1, 1))
        coefficients = factors[:, :size] @ self.modes.T
        rough = np.random.RandomState([self.seed, 1]).normal(size=(count, X.shape[1] + 2))
        for block in blocks(len(X) if count else 0):
            deviations[:, block] += coefficients @ self.waves(X[block], mean[block]).T
            if self.nugget:
                scores = np.c_[self.waves.scores(X[block], mean[block]), np.ones(len(X[block]))]
                angles = NUGGET_FREQUENCY * rough @ scores.T
                deviations[:, block] += math.sqrt(2 * self.nugget) * np.cos(angles)
        return deviations

    def _normalised(
        self, rows: Rows, held_out: np.ndarray, members: Members, rng: np.random.Generator
    ) -> "Uncertainty":
        """With the ceilings and offsets that give every replica the estimate's total."""
        some, weight = _reference_rows(rows, held_out, rng)
        values = members(rows.X[some])
        log_ratio = values.mean(axis=0)
        room = (LOW - values.mean(axis=0)).clip(0)
        log_shares = special.log_softmax(log_ratio + np.log(np.abs(weight)))
        signs = np.sign(weight)
        if signs @ np.exp(log_shares) < MIN_NET_TOTAL:
            signs = np.ones(len(signs))
        deviations = self._deviations(rows.X[some], values, DISTINCT_REPLICAS)
        ceilings, offsets = np.zeros((2, DISTINCT_REPLICAS))
        waiting = np.arange(DISTINCT_REPLICAS)
        for ceiling in CEILINGS:
            logs = np.minimum(deviations[waiting], room + ceiling) + log_shares
            shares = np.exp(logs.clip(-60, 60).astype(np.float32))
            totals = np.maximum(shares @ signs, MIN_NET_TOTAL * shares.sum(axis=1))
            ceilings[waiting] = ceiling
            offsets[waiting] = np.log(totals / (signs @ np.exp(log_shares)))
            waiting = waiting[offsets[waiting] > MAX_LOG_TOTAL]
        return replace(self, ceilings=ceilings, offsets=offsets)

    @cached_property
    def _triangle(self) -> np.ndarray:
        """R with |R t| = |t . modes| for all terms t. A triangle halves the work of the product."""
        return np.asfortranarray(np.linalg.qr(self.modes.T.astype(float), "r"), np.float32)


def _reference_rows(
    rows: Rows, held_out: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the denominator's rows and their weights: the heavy, and those of a large ratio."""
    below = np.flatnonzero(~rows.y)
    weight = rows.shares()[below]
    if len(below) <= REFERENCE_ROWS:
        return below, weight
    size = np.abs(weight) * (1 + len(below) * special.softmax(held_out[below]))
    order = rng.permutation(len(below))
    drawn, times = np.unique(
        order[systematic(size[order], REFERENCE_ROWS, 0.5)], return_counts=True
    )
    return below[drawn], weight[drawn] * times / size[drawn]


def _neighbours_variance(rows: Rows, held_out: np.ndarray, waves: FourierFeatures) -> float:
    """The squared error that nearest neighbours share, unless chance explains it."""
    varied = np.flatnonzero(np.ptp(waves.knots[:-1], axis=1))
    if not 0 < len(varied) <= NUGGET_COLUMNS:  # in more columns, no row has near neighbours
        return 0.0
    some = subsample(rows, NUGGET_ROWS)
    scores = waves.scores(rows.X[some], held_out[some])[:, varied]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores.T)))
    cells = neighbour_order(scores @ axes / np.sqrt(variances.clip(0.01))) // NEIGHBOURS
    shared = Residuals(rows[some], held_out[some]).in_cells(cells)
    return shared.square if shared.square > 2 * shared.noise else 0.0
