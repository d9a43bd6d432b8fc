"""The simulation is a second sample, so a test pools its rows with the data.

Under a hypothesis both come from one intensity. A row of weight w, recorded or simulated, is then
evidence for w / (1 + w) expected events, as in the on/off test (Li and Ma, 1983). A recorded row
takes the weights that simulated ones have around it. So the data's variance is in effect estimated
from the simulation, and the simulation's from the data. That stays right where the simulation
happens to have few rows or none.

Negative rows cancel a share of the positive ones in their cell, and both only add noise.

Arrays have the axes (processes, cells, classes of weights).
"""

from dataclasses import dataclass, replace

import numpy as np

from lrbench.inference.cells import Cells, Recorded
from lrbench.inference.model import AnalysisModel
from lrbench.inference.moments import Moments
from lrbench.inference.tails import CompoundPoisson

MAX_INFLATION = 10.0  # of a weight, by which its rows may stand for correlated ones
OPEN_WEIGHTS = 1.5  # times the heaviest class, from which unseen weights count as heavier
TINY = 1e-300


@dataclass(frozen=True)
class Admixture:
    """The cells at some parameters. `weight` (P, 1, S) has the sign of the rows' contribution."""

    mass: np.ndarray
    smoothed: np.ndarray
    weight: np.ndarray
    fixed: np.ndarray
    centres: np.ndarray

    @classmethod
    def at(cls, cells: Cells, model: AnalysisModel, point: np.ndarray) -> "Admixture":
        """Templates of negative weight are left out, and calibration makes up for that."""
        shares = model.shapes(point[None])[0].clip(0)
        shares = shares * (np.arange(len(model.processes))[:, None] == model.owners)
        shares /= shares.sum(axis=1, keepdims=True)
        rates = model.rates(point[None])[0][:, None, None]
        totals = cells.smoothed.sum(axis=1)
        weight = (shares @ (totals * cells.weight)) / (shares @ totals + TINY)
        return cls(
            mass=np.abs(rates) * np.tensordot(shares, cells.mass, 1),
            smoothed=np.abs(rates) * np.tensordot(shares, cells.smoothed, 1),
            weight=rates * weight[:, None],
            fixed=cells.fixed,
            centres=cells.centres,
        )

    def rise(self, order: np.ndarray, rows: int) -> np.ndarray:
        """(P,): the typical weight of the first `rows` in an `order` of cells, over that of all.

        It is 1 for a process whose weights show no sign of going on beyond the heaviest.
        """
        weight = np.abs(self.weight[:, 0]) + TINY
        by_class = self.mass[:, order] / weight[:, None]
        by_cell = by_class.sum(axis=2)
        before = np.cumsum(by_cell, axis=1) - by_cell
        highest = np.einsum("pc,pcs->ps", ((rows - before) / (by_cell + TINY)).clip(0, 1), by_class)
        logs = [
            np.sum(own * np.log(weight), axis=1) / (own.sum(axis=1) + TINY)
            for own in (highest, by_class.sum(axis=1))
        ]
        is_open = weight[:, -1] > OPEN_WEIGHTS * weight[:, :-1].max(axis=1)
        return np.where(is_open, np.exp(logs[0] - logs[1]), 1)

    def with_strays(self, recorded: Recorded) -> "Admixture":
        """With an empty cell for each stray row, which is composed as its home is."""
        around = self.smoothed[:, recorded.homes]
        return replace(
            self,
            mass=np.concatenate([self.mass, 0 * around], axis=1),
            smoothed=np.concatenate([self.smoothed, 1e-12 * around], axis=1),
            centres=np.vstack([self.centres, recorded.strays]),
        )

    @property
    def counts(self) -> np.ndarray:
        """The expected events (P, C)."""
        return np.sum(self.mass * np.sign(self.weight), axis=2)

    @property
    def means(self) -> np.ndarray:
        """Of each process's statistics (P, K)."""
        return self.counts @ self.centres / (self.counts.sum(axis=1, keepdims=True) + TINY)

    @property
    def leverage(self) -> np.ndarray:
        """(P, C, K): how a row moves the expectation. Under a count it displaces other rows."""
        return self.centres - (self.fixed[:, None] * self.means)[:, None]


@dataclass(frozen=True)
class Pool:
    """The best estimate of both samples' intensities, from both.

    `shared` is the mass that data and positive rows have in common, and `cancelling` that which
    each sign of rows has beside it. A row has in effect the absolute `weight` (P, 1, S), and the
    data come in clumps of `clump` rows. `density` (C,) scales the data's rates to their exact
    variance, `hidden` (P, C) is the noise that subtracted templates do not show themselves, and
    `remainder` is variance that no cell explains.
    """

    blend: Admixture
    shared: np.ndarray
    cancelling: np.ndarray
    weight: np.ndarray
    clump: float
    density: np.ndarray
    hidden: np.ndarray
    remainder: float

    @property
    def noise(self) -> np.ndarray:
        """The variance (P, C) of the simulated counts."""
        return np.sum((self.shared + 2 * self.cancelling) * self.weight, axis=2) + self.hidden

    def covariance(self) -> np.ndarray:
        """Of the sums less their expectation (K, K), as far as the cells resolve it."""
        return self._spread(self.shared.sum(axis=(0, 2)), self.noise)

    def unpooled_covariance(self) -> np.ndarray:
        """The same from the simulation alone."""
        noise = np.sum(self.blend.mass * self.weight, axis=2)
        return self._spread(self.blend.counts.sum(axis=0), noise)

    def simulation_variances(self, factors: np.ndarray) -> np.ndarray:
        """Each process's part (P,) in the variance of the sums times `factors` (K,)."""
        inside = np.sum(self.noise * (self.blend.leverage @ factors) ** 2, axis=1)
        return inside + _outside_variances(self.blend, self.weight, factors[:, None])

    def distribution(self, factors: np.ndarray, normal: float) -> CompoundPoisson:
        """Of the sums less their expectation, times `factors`, with further `normal` variance."""
        event_sizes = self.clump * self.blend.centres @ factors
        event_rates = self.density * self.shared.sum(axis=(0, 2)) / self.clump
        row_sizes = (self.weight * (self.blend.leverage @ factors)[:, :, None]).ravel()
        positive_rates = ((self.shared + self.cancelling) / (self.weight + TINY)).ravel()
        negative_rates = (self.cancelling / (self.weight + TINY)).ravel()
        sizes = np.concatenate([event_sizes, -row_sizes, row_sizes])
        rates = np.concatenate([event_rates, positive_rates, negative_rates])
        occurs = rates > 0
        outside = _outside_variances(self.blend, self.weight, factors[:, None]).sum()
        hidden = np.sum(self.hidden * (self.blend.leverage @ factors) ** 2)
        return CompoundPoisson(
            sizes=sizes[occurs],
            rates=rates[occurs],
            normal=normal + self.remainder + outside + hidden,
            data_jumps=int(np.sum(event_rates > 0)),
        )

    def _spread(self, events: np.ndarray, noise: np.ndarray) -> np.ndarray:
        centres = self.blend.centres
        leverage = self.blend.leverage.reshape(noise.size, -1)
        return self.clump * (centres.T * events) @ centres + (leverage.T * noise.ravel()) @ leverage


def pool(
    model: AnalysisModel,
    moments: Moments,
    recorded: Recorded,
    is_grouped: bool,
    point: np.ndarray,
    axes: np.ndarray,
) -> Pool:
    """Of the data and the simulation at `point`.

    Cells know neither groups nor events that several templates share. So their variance is
    calibrated to the exact one, along the `axes` (K, D).
    """
    blend = Admixture.at(moments.cells, model, point)
    weights = model.coefficients(point[None])[0][0]
    clump, factor, within_cells = _calibrate_data(blend, moments, weights, is_grouped, axes)
    weight, remainder = _calibrate_simulation(blend, model, moments, weights, axes)

    hidden = np.pad(_hidden_noise(blend, model, moments, point), [(0, 0), (0, len(recorded.homes))])

    blend = blend.with_strays(recorded)
    at_centres = recorded.counts - np.bincount(recorded.homes, minlength=len(recorded.counts))
    observed = np.r_[at_centres, np.ones(len(recorded.homes))]
    density = np.r_[np.full(len(at_centres), factor), np.ones(len(recorded.homes))]

    is_positive = blend.weight > 0
    positive = np.sum(blend.smoothed * is_positive, axis=(0, 2))[:, None] + TINY
    negative = np.sum(blend.smoothed * ~is_positive, axis=(0, 2))[:, None]
    cancelled = np.minimum(negative, positive) / positive
    simulated = blend.mass * is_positive * (1 - cancelled)
    likely = blend.smoothed * is_positive
    if axes.shape[1] == 1:
        likely = likely * _blame(blend, observed, weight / clump, blend.centres @ axes[:, 0])
    imputed = observed[:, None] * likely / (likely.sum(axis=(0, 2))[:, None] + TINY)
    odds = weight / clump
    shared = (simulated + odds * imputed) / (1 + odds)
    # A count is known, so the data may only move a process's events between the cells.
    growth = (shared.sum(axis=(1, 2)) + TINY) / (simulated.sum(axis=(1, 2)) + TINY)
    shared /= (1 + blend.fixed * (growth - 1))[:, None, None]
    cancelling = blend.mass * np.where(is_positive, cancelled, 1) / 2
    return Pool(blend, shared, cancelling, weight, clump, density, hidden, remainder + within_cells)


def _blame(
    blend: Admixture, observed: np.ndarray, weight: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """(P, C, S): how much more of each there probably is, given the excess in a `score` (C,).

    The heavier a process's rows, the less their absence says, so it takes more of an excess than a
    finely simulated one beside it (Barlow and Beeston, 1993). To first order the factor is
    1 + weight x score x excess / variance.
    """
    excess = (observed - blend.counts.sum(axis=0)) @ score
    variance = np.sum(blend.smoothed * (1 + weight), axis=(0, 2)) @ score**2
    return 1 + weight * (score * excess / (variance + TINY)).clip(0)[:, None]


def _hidden_noise(
    blend: Admixture, model: AnalysisModel, moments: Moments, point: np.ndarray
) -> np.ndarray:
    """(P, C), of the templates that are subtracted, as beyond the simulated range.

    One of other events that happens to have few rows in a cell raises the expectation there, and
    seems precise. So its noise is that of as many rows as its process has.
    """
    cells = moments.cells
    shares = model.shapes(point[None])[0]
    sizes = np.abs(model.rates(point[None])[0])
    hidden = np.zeros(blend.mass.shape[:2])
    for template in np.flatnonzero(shares < 0):
        process = model.owners[template]
        main = np.argmax(shares * (model.owners == process))
        if any(template in family and main in family for family in moments.families):
            continue
        mass = sizes[process] * cells.mass[template]
        lacking = (blend.smoothed[process].sum(axis=1) - mass.sum(axis=1)).clip(0)
        weight = np.average(
            np.abs(cells.weight[template]), weights=cells.mass[template].sum(axis=0)
        )
        hidden[process] += shares[template] ** 2 * sizes[process] * weight * lacking
    return hidden


def _calibrate_data(
    blend: Admixture, moments: Moments, weights: np.ndarray, is_grouped: bool, axes: np.ndarray
) -> tuple[float, float, float]:
    """The clump, the density, and any variance that is left over. Thin cells keep their priors."""
    squares = np.sum((blend.centres @ axes) ** 2, axis=1)
    doubt = np.abs(blend.smoothed - blend.mass).sum(axis=(0, 2)) @ squares + TINY
    by_cells = max(0.0, blend.counts.sum(axis=0) @ squares)
    by_rows = max(0.0, float(_along(moments.of_data(weights, False), axes)))
    density = float(np.clip((by_rows + doubt) / (by_cells + doubt), 0.5, 4))
    remainder = max(0.0, by_rows - density * by_cells)
    if not is_grouped:
        return 1.0, density, remainder
    by_groups = max(0.0, float(_along(moments.of_data(weights, True), axes)))
    clump = (by_groups + moments.cells.group_size * doubt) / (by_rows + doubt)
    return clump, density, clump * remainder


def _calibrate_simulation(
    blend: Admixture, model: AnalysisModel, moments: Moments, weights: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The weights (P, 1, S) that give the exact variance, and any variance that is left over."""
    size = np.abs(blend.weight)
    squares = np.sum((blend.leverage @ axes) ** 2, axis=2)
    by_cells = np.sum(np.sum(blend.mass * size, axis=2) * squares, axis=1)
    by_cells += _outside_variances(blend, size, axes)
    alone = weights * (np.arange(len(model.processes))[:, None] == model.owners)
    *exact, together = _along(moments.of_simulation(np.vstack([alone, weights])), axes).clip(0)
    exact = np.array(exact) * together / (sum(exact) + TINY)  # processes may share events
    typical = np.sum(blend.smoothed * size, axis=2) / (blend.smoothed.sum(axis=2) + TINY)
    rows = blend.smoothed.sum(axis=2) / (typical + TINY)
    one_row = np.max(typical**2 * squares * np.minimum(rows, 1), axis=1) + TINY
    prior = moments.cells.group_size
    inflation = ((exact + prior * one_row) / (by_cells + one_row)).clip(1e-6, MAX_INFLATION * prior)
    remainder = (exact - inflation * by_cells).clip(0).sum()
    return size * inflation[:, None, None], float(remainder)


def _outside_variances(blend: Admixture, weight: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(P,), of the rows that fail the cut, but are in the sum that a count fixes."""
    noise = np.sum(blend.mass * weight, axis=(1, 2))
    return blend.fixed * (1 - blend.fixed) * noise * np.sum((blend.means @ axes) ** 2, axis=1)


def _along(covariance: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The summed variance along the `axes` (K, D), of covariances (..., K, K)."""
    return np.sum((covariance @ axes) * axes, axis=(-2, -1))
