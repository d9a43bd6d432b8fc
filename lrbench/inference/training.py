"""From the simulated rows to all that measuring needs, which is then stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lrbench._utils import progress
from lrbench._utils.workers import Workers
from lrbench.core.arrays import systematic
from lrbench.inference.binning import Binning, cell_centres, fit_binning, important_scores
from lrbench.inference.cells import Nesting, find_cells
from lrbench.inference.events import Source
from lrbench.inference.goodness import Histogram, bin_edges, in_bins
from lrbench.inference.interpolation import Gap, find_gaps
from lrbench.inference.model import AnalysisModel
from lrbench.inference.moments import Moments, Values, find_moments
from lrbench.inference.morphing import Trend
from lrbench.inference.simulation import Simulation
from lrbench.inference.statistics import (
    Kinds,
    Statistics,
    find_kinds,
    reference_mixture,
    train_statistics,
    without_vast_signals,
)
from lrbench.tables.preprocessing.coding import Coding

KEPT_ROWS = 10_000  # of each template in the reference, to choose cells and bins by
MAX_HISTOGRAMS = 12
REDUNDANT = 1e-4  # the share of a statistic that the others leave, below which it adds only noise
EXTREME_ROWS = 3  # the simulated rows that reach each limit of a learned statistic


@dataclass(frozen=True)
class Trained:
    """All that is kept of the simulation.

    The `statistics`, within their `limits` (2, all) and times `basis` (all, K), are K independent
    ones. They have the `moments`, whose cells the `binning` gives. The simulated rows lie within
    the `ranges` (2, D) of the codes. `strides` has each gap's step, in widths of a peak that moves.
    `trends` are as in `AnalysisModel`.
    """

    coding: Coding
    statistics: Statistics | Kinds
    ranges: np.ndarray
    limits: np.ndarray
    basis: np.ndarray
    moments: Moments
    histograms: Sequence[Histogram]
    binning: Binning
    strides: Sequence[float]
    trends: Sequence[Trend]


@dataclass(frozen=True)
class _Kept:
    """Some `rows` of some `sources`, which stand for their `template` with a `weight` each."""

    sources: list[int]
    rows: list[np.ndarray]
    template: np.ndarray
    weight: np.ndarray

    def take(self, values: Values) -> np.ndarray:
        pairs = zip(self.sources, self.rows, strict=True)
        return np.concatenate([values(source)[rows] for source, rows in pairs])


def train(model: AnalysisModel, simulation: Simulation, workers: Workers) -> Trained:
    statistics: Statistics | Kinds
    with progress.stage("classifiers", 0.75):
        kinds = find_kinds(simulation)
        if kinds:
            statistics = kinds
            mixture = reference_mixture(model)
        else:
            statistics, mixture = train_statistics(model, simulation, workers)
    mixture = without_vast_signals(model, simulation, mixture)
    learned = statistics if isinstance(statistics, Statistics) else None
    with progress.stage("expectations", 0.2):
        gaps, sources = find_gaps(model, simulation, learned.shapes if learned else [])
        raw = []
        for source in sources:
            X = simulation.coding.expand(source.codes)
            raw.append(statistics(X, source.fold).astype(np.float32))
            progress.reached(len(raw) / len(sources))
    limits = _limits(raw[: len(simulation.sources)], EXTREME_ROWS if learned else 1)
    for values in raw:
        values.clip(*limits, out=values)

    kept = _keep(simulation, mixture)
    size = np.abs(kept.weight) * mixture[kept.template]
    basis = _independent(kept.take(raw.__getitem__), size)

    def independent(source: int) -> np.ndarray:
        return raw[source] @ basis

    means = [own @ independent(simulation.source_of[j]) for j, own in enumerate(simulation.weights)]
    values = kept.take(independent)
    binning, nesting = fit_binning(values, size, important_scores(model, means))
    places = [binning.places(independent(source)) for source in range(len(simulation.sources))]
    centres = cell_centres(values, size, kept.take(places.__getitem__), len(nesting.leaves))
    cells = find_cells(simulation, places, centres, nesting, mixture)
    moments = find_moments(simulation, independent, gaps, mixture, cells)

    names = dict(enumerate(model.spec.columns[:MAX_HISTOGRAMS]))
    for place, process in enumerate(learned.processes if learned else []):
        names[len(model.spec.columns) + 1 + place] = f"share of {model.processes[process]}"
    histograms = list(_histograms(model, simulation, sources, raw, names, kept, gaps, mixture))
    return Trained(
        coding=simulation.coding,
        statistics=statistics,
        ranges=_ranges(simulation),
        limits=limits,
        basis=basis,
        moments=moments,
        histograms=histograms,
        binning=binning,
        strides=[gap.stride for gap in gaps],
        trends=[morph.trend for morph in model.morphs],
    )


def _ranges(simulation: Simulation) -> np.ndarray:
    lows = [np.fmin.reduce(source.codes) for source in simulation.sources]
    highs = [np.fmax.reduce(source.codes) for source in simulation.sources]
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])


def _limits(raw: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """Where the simulation ends, a classifier may go on rising, and one event would decide all."""
    lowest = np.vstack([np.partition(own, rows - 1, axis=0)[:rows] for own in raw])
    highest = np.vstack([np.partition(own, -rows, axis=0)[-rows:] for own in raw])
    return np.array([np.sort(lowest, axis=0)[rows - 1], np.sort(highest, axis=0)[-rows]])


def _keep(simulation: Simulation, mixture: np.ndarray) -> _Kept:
    templates = np.flatnonzero(mixture)
    rows, weights = zip(*(_representatives(simulation.weights[j]) for j in templates), strict=True)
    return _Kept(
        sources=[simulation.source_of[j] for j in templates],
        rows=list(rows),
        template=np.repeat(templates, list(map(len, rows))),
        weight=np.concatenate(weights),
    )


def _representatives(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and the weights with which they stand for all."""
    if len(weight) <= KEPT_ROWS:
        return np.arange(len(weight)), weight
    size = np.abs(weight)
    rows, times = np.unique(systematic(size, KEPT_ROWS, 0.5), return_counts=True)
    return rows, np.sign(weight[rows]) * times * size.sum() / KEPT_ROWS


def _independent(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, without any statistic that the earlier ones determine."""
    moments = (values.T * weight) @ values.astype(float)
    basis = np.zeros((len(moments), 0))
    for index, axis in enumerate(np.eye(len(moments))):
        rest = axis - basis @ (basis.T @ moments[index])
        left = rest @ moments @ rest
        if left > REDUNDANT * moments[index, index]:
            basis = np.c_[basis, rest / np.sqrt(left)]
    return basis


def _histograms(
    model: AnalysisModel,
    simulation: Simulation,
    sources: Sequence[Source],
    raw: Sequence[np.ndarray],
    names: dict[int, str],
    kept: _Kept,
    gaps: Sequence[Gap],
    mixture: np.ndarray,
) -> Iterator[Histogram]:
    """Of the columns that `names` has, by their places among the codes and the `raw` statistics."""
    expected = kept.weight * model.coefficients(model.nominal[None])[0][0][kept.template]
    # Bins follow each process alike as well as their sum, so that a small signal gets some.
    size = np.abs(kept.weight)
    process = model.owners[kept.template]
    emphasis = size / np.bincount(process, size)[process] / len(model.processes)
    emphasis += np.abs(expected) / (np.abs(expected).sum() or 1)
    for index, name in names.items():
        columns = [
            [*own.codes.T, *values.T][index] for own, values in zip(sources, raw, strict=True)
        ]
        edges = bin_edges(kept.take(columns.__getitem__), expected, emphasis)
        if len(edges):
            yield Histogram(
                name, index, edges, _binned_moments(simulation, columns, edges, gaps, mixture)
            )


def _binned_moments(
    simulation: Simulation,
    columns: Sequence[np.ndarray],
    edges: np.ndarray,
    gaps: Sequence[Gap],
    mixture: np.ndarray,
) -> Moments:
    bins = len(edges) + 1
    places = [np.searchsorted(edges, column) for column in columns]
    cells = find_cells(simulation, places, np.eye(bins), Nesting.flat(bins), mixture)
    return find_moments(simulation, lambda k: in_bins(columns[k], edges), gaps, mixture, cells)
