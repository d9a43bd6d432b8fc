"""The simulated rows in cells of the statistics, which show where the simulation is thin.

An empty cell is not a known zero. So beside what each cell holds there is what it would hold if the
simulation went on, which is estimated from ever larger cells around it. Weights may go on
rising where the rows run out, so a last class has heavier ones than any that was seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance

from lrbench.inference.simulation import Simulation

# Between the classes of weights, as multiples of a template's effective weight.
CLASS_EDGES = np.array([1 / 90, 1 / 22, 1 / 5.6, 1 / 2.8, 1 / 1.4, 1.4, 2.8, 5.6])
# The rows in a cell that count as much as its surroundings: for its density, and for its weights.
DENSITY_PRIOR = 0.5
WEIGHTS_PRIOR = 2.0
GROWTH = 4.0  # the logarithm of an unseen weight over the heaviest, per unit of their tail index
NEAREST_ROWS = 10  # whose weights a cell without rows has half of the time
MAX_STRAYS = 24


@dataclass(frozen=True)
class Cells:
    """For J templates, C cells and S classes of weights.

    `mass` (J, C, S) is the sum of the rows' absolute weights, and `smoothed` an estimate of its
    expectation. A class's rows have the `weight` (J, S), and a cell's the statistics `centres`
    (C, K). `reference` (C,) is the mass of a mixture of all processes. `fixed` is as in
    `Simulation`, and `group_size` is the typical number of rows an event.
    """

    centres: np.ndarray
    mass: np.ndarray
    smoothed: np.ndarray
    weight: np.ndarray
    reference: np.ndarray
    fixed: np.ndarray
    group_size: float

    @property
    def counts(self) -> np.ndarray:
        """The expected events (J, C)."""
        return np.einsum("jcs,js->jc", self.mass, np.sign(self.weight))


@dataclass(frozen=True)
class Recorded:
    """The data's rows in each cell, `counts` (C,).

    Some lie far from their cell's centre, where the simulation may have no rows. So those keep
    their own statistics, `strays` (n, K), and `homes` (n,) has their cells.
    """

    counts: np.ndarray
    strays: np.ndarray
    homes: np.ndarray

    @classmethod
    def at_centres(cls, counts: np.ndarray, cells: Cells) -> "Recorded":
        return cls(counts, cells.centres[:0], np.zeros(0, int))

    @classmethod
    def of(cls, values: np.ndarray, places: np.ndarray, cells: Cells) -> "Recorded":
        """From the rows' statistics (n, K) and cells (n,)."""
        distances = np.linalg.norm(values - cells.centres[places], axis=1)
        farthest = np.argsort(-distances, kind="stable")[:MAX_STRAYS]
        counts = np.bincount(places, minlength=len(cells.centres))
        return cls(counts, values[farthest], places[farthest])


@dataclass(frozen=True)
class Nesting:
    """A tree whose node n covers the cells that `members` (N, C) marks. Parents come first."""

    parents: np.ndarray
    members: np.ndarray

    @classmethod
    def flat(cls, cells: int) -> "Nesting":
        return cls(np.zeros(cells + 1, int), np.vstack([np.ones(cells), np.eye(cells)]))

    @property
    def leaves(self) -> np.ndarray:
        """Each cell's own node, which is the last one that covers it."""
        return len(self.parents) - 1 - self.members[::-1].argmax(axis=0)


def find_cells(
    simulation: Simulation,
    places: Sequence[np.ndarray],
    centres: np.ndarray,
    nesting: Nesting,
    mixture: np.ndarray,
) -> Cells:
    """`places` has, for each source, the cell of each row. `mixture` (J,) fills all the cells."""
    classes = 2 * (len(CLASS_EDGES) + 1)
    rows, mass = np.zeros((2, len(mixture), len(centres), classes))
    weight = np.zeros((len(mixture), classes))
    for j, own in enumerate(simulation.weights):
        size = np.abs(own)
        kind = np.searchsorted(CLASS_EDGES * (size @ size) / size.sum(), size) * 2 + (own < 0)
        slot = places[simulation.source_of[j]].astype(int) * classes + kind
        rows[j].flat = np.bincount(slot, own != 0, rows[j].size)
        mass[j].flat = np.bincount(slot, size, mass[j].size)
        weight[j] = np.bincount(kind, own * size, classes) / (mass[j].sum(axis=0) + 1e-300)
    is_used = rows.any(axis=(0, 1))
    rows = rows[..., is_used]
    mass = mass[..., is_used]
    weight = weight[:, is_used]
    smoothed = smooth(rows, mass, centres, nesting, mixture)
    growth = np.array(list(map(_weights_growth, simulation.weights)))
    heaviest = smoothed[np.arange(len(weight)), :, weight.argmax(axis=1)]
    unseen = heaviest * (growth[:, None] - 1) / (1 + rows.sum(axis=2))
    return Cells(
        centres=centres,
        mass=np.dstack([mass, 0 * unseen]),
        smoothed=np.dstack([smoothed, unseen]),
        weight=np.c_[weight, growth * [own.max(initial=0) for own in simulation.weights]],
        reference=mixture @ mass.sum(axis=2),
        fixed=simulation.fixed,
        group_size=_group_size(simulation, mixture),
    )


def smooth(
    rows: np.ndarray, mass: np.ndarray, centres: np.ndarray, nesting: Nesting, mixture: np.ndarray
) -> np.ndarray:
    """The expected mass (J, C, S), from the numbers of `rows` and their `mass`."""
    reference = mixture @ mass.sum(axis=2)
    reference += 1e-9 * reference.sum()
    all_rows = rows.sum(axis=2, keepdims=True)
    density = _shrunken_ratio(all_rows, reference[None, :, None], nesting, DENSITY_PRIOR)
    shares = _shrunken_ratio(rows, all_rows, nesting, WEIGHTS_PRIOR)
    shares /= shares.sum(axis=2, keepdims=True)
    # Weights may follow a trend, which the nearest rows show better than a large cell does.
    trust = NEAREST_ROWS / (NEAREST_ROWS + all_rows) / 2
    shares += trust * (_nearest_shares(rows, centres) - shares)
    mean_weight = mass.sum(axis=1, keepdims=True) / (rows.sum(axis=1, keepdims=True) + 1e-300)
    return density * reference[:, None] * shares * mean_weight


def _nearest_shares(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The classes' shares (J, C, S) among the rows that are nearest to each cell."""
    distances = distance.cdist(centres, centres)
    # Cells that are equally far, as a category's levels are, take part alike.
    is_nearer = distances[:, None, :] < distances[:, :, None] - 1e-9
    is_as_near = np.abs(distances[:, None, :] - distances[:, :, None]) <= 1e-9
    counts = rows.sum(axis=2).T
    parts = ((NEAREST_ROWS - is_nearer @ counts) / (is_as_near @ counts + 1e-300)).clip(0, 1)
    nearest = np.einsum("cdj,jds->jcs", parts, rows)
    return nearest / nearest.sum(axis=2, keepdims=True)


def _shrunken_ratio(
    rows: np.ndarray, exposure: np.ndarray, nesting: Nesting, prior: float
) -> np.ndarray:
    """Rows per exposure in each cell. A node's has a gamma prior whose mean is its parent's."""
    rows = np.moveaxis(nesting.members @ rows, 1, 0)
    exposure = np.moveaxis(nesting.members @ exposure, 1, 0)
    ratios = [rows[0] / exposure[0]]
    for node in range(1, len(rows)):
        above = ratios[nesting.parents[node]]
        ratios.append(above * (rows[node] + prior) / (above * exposure[node] + prior))
    return np.moveaxis(np.array(ratios)[nesting.leaves], 0, 1)


def _weights_growth(weight: np.ndarray) -> float:
    """How much more than the heaviest row an unseen one may weigh, by Hill's index of the tail."""
    heaviest = np.sort(weight[weight > 0])[-math.isqrt(len(weight)) :]
    index = np.log(heaviest / heaviest[:1]).sum() / max(len(heaviest), 1)
    return float(np.exp(GROWTH * min(index, 1)))


def _group_size(simulation: Simulation, mixture: np.ndarray) -> float:
    """That of a random row's event, in the process where it is largest."""
    if not simulation.is_grouped:
        return 1.0
    sizes = []
    for j in np.flatnonzero(mixture).tolist():
        _, event, rows = np.unique(
            simulation.rows(j).event, return_inverse=True, return_counts=True
        )
        sizes.append(np.average(rows[event], weights=np.abs(simulation.weights[j])))
    return float(max(sizes))
