"""From an analysis file to all that measuring needs, which is then stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from lrbench._utils import progress
from lrbench._utils.workers import Workers
from lrbench.inference.goodness import Histogram, bin_edges, in_bins
from lrbench.inference.intervals import Events
from lrbench.inference.model import Model
from lrbench.inference.moments import Moments, Values, find_moments, interpolation_gaps
from lrbench.inference.simulation import Simulation
from lrbench.inference.statistics import Statistics, train_statistics
from lrbench.inference.workspace import Binning, fit_binning
from lrbench.preprocessing.coding import Coding
from lrbench.stats.resampling import systematic

KEPT_EVENTS = 10_000  # of each process, for the shape of a sum's distribution
MAX_HISTOGRAMS = 12
REDUNDANT = 1e-4  # the share of a statistic that the others leave, below which it adds only noise


@dataclass(frozen=True)
class Trained:
    """The `statistics` times `basis` (all, K) are K independent ones, which have the `moments`."""

    coding: Coding
    statistics: Statistics
    basis: np.ndarray
    moments: Moments
    events: Events
    histograms: Sequence[Histogram]
    binning: Binning


@dataclass(frozen=True)
class Observed:
    """What the analysis needs of some data: sums of its statistics, and histograms."""

    sums: np.ndarray
    counts: Sequence[np.ndarray]
    bins: np.ndarray
    is_grouped: bool
    unforeseen: dict[str, int]  # by column, the events with a level or a gap that no sample has


def train(model: Model, simulation: Simulation, workers: Workers) -> Trained:
    with progress.stage("classifiers", 0.75):
        statistics = train_statistics(model, simulation, workers)
    with progress.stage("expectations", 0.2):
        raw = list[np.ndarray]()
        for source in simulation.sources:
            values = statistics(simulation.coding.expand(source.codes), source.fold)
            raw.append(values.astype(np.float32))
            progress.reached(len(raw) / len(simulation.sources))
    rows, weights = zip(*map(_kept_rows, simulation.weights[: len(model.processes)]), strict=True)
    process = np.repeat(np.arange(len(rows)), [*map(len, rows)])
    weight, rates = np.concatenate(weights), model.typical_rates()

    def kept(by_source: Values) -> np.ndarray:
        """Of the rows that stand for the nominal samples."""
        return np.concatenate(
            [by_source(simulation.source_of[j])[own] for j, own in enumerate(rows)]
        )

    mixture = np.r_[rates, np.zeros(len(model.templates) - len(rates))]
    gaps = interpolation_gaps(model, simulation, statistics)
    moments_of = partial(find_moments, simulation, gaps=gaps, mixture=mixture)
    basis = _independent(kept(raw.__getitem__), np.abs(weight) * rates[process])

    def independent(source: int) -> np.ndarray:
        return raw[source] @ basis

    expected = weight * model.rates(model.nominal[None])[0][process]
    # Bins follow each process alike as well as their sum, so that a small signal gets some.
    emphasis = np.abs(weight) / np.bincount(process, np.abs(weight))[process] / len(rows)
    emphasis += np.abs(expected) / np.abs(expected).sum()

    def histogram(index: int, name: str) -> Histogram | None:
        def column(source: int) -> np.ndarray:
            return [*simulation.sources[source].codes.T, *raw[source].T][index]

        if not len(edges := bin_edges(kept(column), expected, emphasis)):
            return None
        return Histogram(name, index, edges, moments_of(lambda k: in_bins(column(k), edges)))

    columns = model.spec.columns
    shares = (f"share of {model.processes[k]}" for k in statistics.processes)
    shown = [*enumerate(columns[:MAX_HISTOGRAMS]), *enumerate(shares, len(columns) + 1)]
    histograms = [*filter(None, starmap(histogram, shown))]
    moments = moments_of(independent)
    events = Events(kept(independent).astype(np.float32), weight, process)
    binning = fit_binning(model, simulation, moments, events, independent)
    return Trained(simulation.coding, statistics, basis, moments, events, histograms, binning)


def _kept_rows(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and the weights with which they stand for all."""
    if len(weight) <= KEPT_EVENTS:
        return np.arange(len(weight)), weight
    size = np.abs(weight)
    rows, times = np.unique(systematic(size, KEPT_EVENTS, 0.5), return_counts=True)
    return rows, np.sign(weight[rows]) * times * size.sum() / KEPT_EVENTS


def _independent(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, without any statistic that the earlier ones determine."""
    moments, basis = (values.T * weight) @ values.astype(float), np.zeros((values.shape[1], 0))
    for index, axis in enumerate(np.eye(len(moments))):
        rest = axis - basis @ (basis.T @ moments[index])
        if (left := rest @ moments @ rest) > REDUNDANT * moments[index, index]:
            basis = np.c_[basis, rest / np.sqrt(left)]
    return basis
