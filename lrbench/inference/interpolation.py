"""What the spline through a shape's templates gets wrong midway between two of them.

The spline interpolates densities, which is poor for a peak that moves by much of its width. There
the rows are moved to where the peak lies midway, and interpolated there (moment morphing; Baak et
al., 2015). That is exact for a shift or a stretch of any shape, and corrects the spline.

The classifiers give a second estimate, by interpolating the densities' logarithms. It is exact for
a shifted normal. Its difference from the corrected spline is taken as an uncertainty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from lrbench.inference.events import Source
from lrbench.inference.model import Model
from lrbench.inference.morphing import Morph
from lrbench.inference.simulation import Simulation
from lrbench.inference.statistics import Shape

SAMPLED_ROWS = 20_000  # of a template, for quantiles and for the classifiers' estimate
MOVING = 0.3  # in widths, the step between two templates from which their rows are moved
NEIGHBOURS = 4  # the templates that are moved to one middle
MIN_VALUES = 50  # distinct ones, below which a column's rows cannot be moved


@dataclass(frozen=True)
class Term:
    """Some `rows` of a source, with a `weight` for each."""

    source: int
    rows: np.ndarray | slice
    weight: np.ndarray


Terms = list[Term]


@dataclass(frozen=True)
class Gap:
    """Two weighted sums of rows, each of which says what the spline lacks in a gap's middle."""

    correction: Terms
    estimate: Terms


def find_gaps(
    model: Model, simulation: Simulation, shapes: Sequence[Shape]
) -> tuple[list[Gap], list[Source]]:
    """Each gap of each morph, and the sources that they use: the simulation's, then moved ones."""
    by_name = {shape.name: shape for shape in shapes}
    sources = [*simulation.sources]
    gaps = []
    for morph in model.morphs:
        shape = by_name.get(model.names[morph.parameter])
        if shape is None:  # events in a few kinds have no peak to move
            gaps += [Gap([], []) for _ in morph.middles]
            continue
        corrections = _by_moving(morph, simulation, sources)
        estimates = _by_classifiers(morph, simulation, shape)
        gaps += map(Gap, corrections, estimates)
    return gaps, sources


def _by_moving(morph: Morph, simulation: Simulation, sources: list[Source]) -> list[Terms]:
    """The moved rows are added to the `sources`."""
    centres, widths, moves = _frames(morph, simulation)
    if not moves.any():
        return [[] for _ in morph.middles]
    corrections = []
    for middle, spline in zip(morph.middles, morph.basis(morph.middles), strict=True):
        terms = [
            Term(simulation.source_of[j], slice(None), -factor * simulation.weights[j])
            for j, factor in zip(morph.templates, spline, strict=True)
        ]
        near = np.sort(np.abs(morph.values - middle).argsort()[:NEIGHBOURS])
        factors = CubicSpline(morph.values[near], np.eye(len(near)))(middle)
        centre = factors @ centres[near][:, moves]
        width = factors @ widths[near][:, moves]
        for place, factor in zip(near, factors, strict=True):
            source = simulation.rows(morph.templates[place])
            codes = source.codes.copy()
            standard = (codes[:, moves] - centres[place, moves]) / widths[place, moves]
            codes[:, moves] = centre + width * standard
            weight = factor * simulation.weights[morph.templates[place]]
            terms.append(Term(len(sources), slice(None), weight))
            sources.append(replace(source, codes=codes))
        corrections.append(terms)
    return corrections


def _frames(morph: Morph, simulation: Simulation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' centres and widths (templates, D), and which columns surely move far."""
    columns = len(simulation.coding.levels)
    quantiles = np.full((len(morph.templates), columns, 3), np.nan)
    noise = 0.0
    for own, j in zip(quantiles, morph.templates, strict=True):
        rows = _sampled(simulation.rows(j))
        weight = np.abs(simulation.weights[j][rows]) + 1e-300
        noise = max(noise, np.linalg.norm(weight) / weight.sum())
        for index, column in enumerate(simulation.rows(j).codes[rows].T):
            is_given = ~np.isnan(column)
            if not simulation.coding.levels[index] and len(np.unique(column)) >= MIN_VALUES:
                own[index] = np.quantile(
                    column[is_given],
                    [0.16, 0.5, 0.84],
                    weights=weight[is_given],
                    method="inverted_cdf",
                )
    centres = quantiles.mean(axis=2)
    widths = (quantiles[..., 2] - quantiles[..., 0]) / 2
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(quantiles, axis=0)).max(axis=2) / widths[1:]
    is_far = steps.max(axis=0) > max(MOVING, 8 * noise)
    return centres, widths, is_far & (widths > 0).all(axis=0)


def _by_classifiers(morph: Morph, simulation: Simulation, shape: Shape) -> list[Terms]:
    basis = CubicSpline(shape.values, np.eye(len(shape.values)))(np.r_[morph.values, morph.middles])
    logs, sizes, chosen = [], [], []
    for j in morph.templates:
        source = simulation.rows(j)
        rows = _sampled(source)
        X = simulation.coding.expand(source.codes[rows])
        fold = source.fold[rows]
        own = np.empty((len(basis), len(rows)))
        for k in np.unique(fold):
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
    missed = simulation.weights[morph.process].sum() * (
        between - morph.basis(morph.middles) @ known
    )
    sources = [simulation.source_of[j] for j in morph.templates]
    ends = np.cumsum([len(rows) for rows in chosen])[:-1]
    return [[*map(Term, sources, chosen, np.split(own, ends))] for own in missed]


def _sampled(source: Source) -> np.ndarray:
    return np.arange(len(source.codes))[:: len(source.codes) // SAMPLED_ROWS + 1]
