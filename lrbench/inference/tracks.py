"""Rows that a parameter moves one by one, as a gain does, where the spline cannot follow them.

A narrow line on a wide spectrum moves by much of its own width, though the column as a whole hardly
changes. If the templates hold the same events, each row's place between them is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from lrbench.inference.frames import MIN_VALUES, sampled
from lrbench.inference.morphing import Morph
from lrbench.inference.simulation import Simulation

BINS = (16, 64, 256)  # of equally many rows, in which a line may show
SURE = 4.5  # times its noise, from which the spline's miss in a bin is no chance
MISSED = 0.02  # of a bin's content, from which that miss matters
LINE_NOISE = 2.5  # times their noise, by which the heights of a line are doubted
TOGETHER = 0.9  # of the rows' steps, the share that must not cancel among neighbours


@dataclass(frozen=True)
class Tracks:
    """The `rows` (T, n) of the same events in T templates, with their `weights` (T, n).

    `codes` (T, n, D) are theirs, and differ only in the `moving` columns.
    """

    rows: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    moving: np.ndarray

    def codes_at(self, basis: np.ndarray) -> np.ndarray:
        """(n, D), for the templates' weights (T,) in the spline."""
        return np.where(self.moving, np.tensordot(basis, self.codes, 1), self.codes[0])


def find_tracks(morph: Morph, simulation: Simulation) -> Tracks | None:
    """None unless the rows move together, and the spline clearly misses where they go."""
    tracks = _common_rows(morph, simulation)
    if tracks.rows.shape[1] < BINS[-1]:
        return None
    weight = np.abs(tracks.weights).mean(axis=0)
    columns = [tracks.codes[..., column] for column in np.flatnonzero(tracks.moving)]
    midway = morph.basis(morph.inner[morph.heights == 1])
    is_missed = any(_is_missed(values, weight, basis) for values in columns for basis in midway)
    return tracks if is_missed and all(map(_move_together, columns)) else None


def line_stride(morph: Morph, simulation: Simulation, learned: Sequence[np.ndarray]) -> float:
    """How far a line surely moves between successive templates, in its widths.

    It may lie in a column, or in what was `learned` (steps, n) of each template's sampled rows.
    A normal line that moves by s widths is exp(s^2 / 2) times as high as in the templates beside.
    """
    sources = [simulation.rows(j) for j in morph.templates]
    weights = [simulation.weights[j] for j in morph.templates]
    heights = [
        _height([source.codes[:, column] for source in sources], weights)
        for column, levels in enumerate(simulation.coding.levels)
        if not levels and len(np.unique(sources[0].codes[:, column])) >= MIN_VALUES
    ]
    of_sampled = [own[sampled(source)] for own, source in zip(weights, sources, strict=True)]
    heights += [_height(values, of_sampled) for values in zip(*learned, strict=True)]
    return float(np.sqrt(2 * np.log(max(heights, default=1))))


def _height(values: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> float:
    """The most that a template's density surely has over both of its neighbours'."""
    edges = np.nanquantile(np.concatenate(values), np.linspace(0, 1, BINS[-1] + 1))
    weights = [own / own.sum() for own in weights]
    pairs = list(zip(values, weights, strict=True))
    shares = np.array([np.histogram(x, edges, weights=w)[0] for x, w in pairs])
    squares = np.array([np.histogram(x, edges, weights=w**2)[0] for x, w in pairs])
    one_row = np.array([[w @ w / np.abs(w).sum()] for w in weights])
    highest = 1.0
    for count in BINS:
        share = shares.reshape(len(shares), count, -1).sum(axis=2)
        noise = np.sqrt(squares.reshape(len(shares), count, -1).sum(axis=2) + (2 * one_row) ** 2)
        beside = np.abs(share) + LINE_NOISE * noise
        heights = (share - LINE_NOISE * noise)[1:-1] / np.maximum(beside[:-2], beside[2:])
        highest = heights.max(initial=highest)
    return highest


def _common_rows(morph: Morph, simulation: Simulation) -> Tracks:
    """Those that pass the cut in every template, and keep their levels and their gaps."""
    sources = [simulation.rows(j) for j in morph.templates]
    singles = [_single_events(source.event) for source in sources]
    common = reduce(np.intersect1d, [events for events, _ in singles])
    rows = np.array([places[np.searchsorted(events, common)] for events, places in singles])
    codes = np.array([source.codes[own] for source, own in zip(sources, rows, strict=True)])
    is_same = ((codes == codes[0]) | (np.isnan(codes) & np.isnan(codes[0]))).all(axis=0)
    is_fine = np.array([len(np.unique(column)) >= MIN_VALUES for column in codes[0].T])
    is_category = np.array([bool(levels) for levels in simulation.coding.levels])
    moving = is_fine & ~is_category & ~is_same.all(axis=0)
    is_kept = (is_same | (moving & np.isfinite(codes).all(axis=0))).all(axis=1)
    rows = rows[:, is_kept]
    weights = [simulation.weights[j][own] for j, own in zip(morph.templates, rows, strict=True)]
    return Tracks(rows, np.array(weights), codes[:, is_kept], moving)


def _single_events(event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events that have one row, ascending, and those rows."""
    events, places, counts = np.unique(event, return_index=True, return_counts=True)
    return events[counts == 1], places[counts == 1]


def _is_missed(values: np.ndarray, weight: np.ndarray, basis: np.ndarray) -> bool:
    """Whether the spline of the histograms of `values` (T, n) differs from that of moved rows."""
    is_present = ~np.isnan(values[0])
    moved = basis @ values[:, is_present]
    values = np.vstack([moved, values[:, is_present]])
    factors = np.outer(np.r_[1, -basis], weight[is_present])
    rows = np.broadcast_to(np.arange(len(moved)), values.shape)
    edges = np.quantile(moved, np.linspace(0, 1, BINS[-1] + 1))
    finest = np.searchsorted(edges[1:-1], values)
    # The ends of the common rows move, though those of a cut stay where they are.
    low = values.min(axis=1).max()
    high = values.max(axis=1).min()
    for count in BINS:
        merged = BINS[-1] // count
        places = finest // merged
        terms = sparse.csr_array((factors.ravel(), (rows.ravel(), places.ravel())))
        content = np.bincount(places[0], factors[0], terms.shape[1])
        limit = np.maximum(SURE * np.sqrt((terms**2).sum(axis=0)), MISSED * content)
        bins = np.flatnonzero(np.abs(terms.sum(axis=0)) > limit)
        if ((edges[merged * bins] > low) & (edges[merged * (bins + 1)] < high)).any():
            return True
    return False


def _move_together(values: np.ndarray) -> bool:
    """Rows that were smeared anew do not, and their mean would be sharper than any template."""
    values = values[:, ~np.isnan(values[0])]
    steps = np.diff(values, axis=0)[:, np.argsort(values[0])]
    net = sum(np.abs(part.sum(axis=1)) for part in np.array_split(steps, BINS[0], axis=1))
    return bool(np.all(net >= TOGETHER * np.abs(steps).sum(axis=1)))
