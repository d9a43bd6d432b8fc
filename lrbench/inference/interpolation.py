"""What the spline through a shape's templates gets wrong between them.

The spline interpolates densities, which is poor for a peak that moves by much of its width, or for
a sharp edge. There the rows are moved to where they lie in between, and are interpolated there
(moment morphing; Baak et al., 2015). That is exact for a shift or a stretch, and is the correction.

The classifiers give a second estimate, by interpolating the densities' logarithms. It is exact for
a shifted normal. Its difference from the corrected spline is taken as an uncertainty.

Where no rows are moved, the spline's curvature is uncertain too, since it may stand for a kink.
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
SHARES = (0, 0.02, 0.16, 0.5, 0.84, 0.98, 1)  # of the quantiles that give edges, centre and width
NEIGHBOURS = 4  # the templates that are moved to one inner point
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
    """Two weighted sums of rows, each of which says what the spline lacks at an inner point."""

    correction: Terms
    estimate: Terms


def find_gaps(
    model: Model, simulation: Simulation, shapes: Sequence[Shape]
) -> tuple[list[Gap], list[Source]]:
    """One for each inner point of each morph; and the simulation's sources, then the moved ones."""
    by_name = {shape.name: shape for shape in shapes}
    sources = [*simulation.sources]
    gaps = []
    for morph in model.morphs:
        shape = by_name.get(model.names[morph.parameter])
        if shape is None:  # events in a few kinds have no peak to move
            gaps += [Gap([], []) for _ in morph.inner]
            continue
        corrections = _by_moving(morph, simulation, sources)
        estimates = _by_classifiers(morph, simulation, shape)
        for correction, estimate, kink in zip(
            corrections, estimates, _kinks(morph, simulation), strict=True
        ):
            gaps.append(Gap(correction, estimate if correction else estimate + kink))
    return gaps, sources


def _kinks(morph: Morph, simulation: Simulation) -> list[Terms]:
    """A straight line between two templates, less the spline."""
    lines = [np.interp(morph.inner, morph.values, node) for node in np.eye(len(morph.values))]
    factors = np.transpose(lines) - morph.basis(morph.inner)
    return [_templates(morph, simulation, own) for own in factors]


def _templates(morph: Morph, simulation: Simulation, factors: np.ndarray) -> Terms:
    return [
        Term(simulation.source_of[j], slice(None), factor * simulation.weights[j])
        for j, factor in zip(morph.templates, factors, strict=True)
    ]


def _by_moving(morph: Morph, simulation: Simulation, sources: list[Source]) -> list[Terms]:
    """The moved rows are added to the `sources`."""
    anchors, widths, moves = _frames(morph, simulation)
    if not moves.any():
        return [[] for _ in morph.inner]
    corrections = []
    for value, spline in zip(morph.inner, morph.basis(morph.inner), strict=True):
        terms = _templates(morph, simulation, -spline)
        near = np.sort(np.abs(morph.values - value).argsort()[:NEIGHBOURS])
        factors = CubicSpline(morph.values[near], np.eye(len(near)))(value)
        anchor = factors @ anchors[near][:, moves]
        width = factors @ widths[near][:, moves]
        for place, factor in zip(near, factors, strict=True):
            source = simulation.rows(morph.templates[place])
            codes = source.codes.copy()
            standard = (codes[:, moves] - anchors[place, moves]) / widths[place, moves]
            codes[:, moves] = anchor + width * standard
            weight = factor * simulation.weights[morph.templates[place]]
            terms.append(Term(len(sources), slice(None), weight))
            sources.append(replace(source, codes=codes))
        corrections.append(terms)
    return corrections


def _frames(morph: Morph, simulation: Simulation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' anchors and widths (templates, D), and which of the columns are to be moved.

    Those are the ones that surely move far, or whose sharp edge moves, which is then the anchor.
    """
    quantiles = np.array([_quantiles(simulation, j) for j in morph.templates])
    least, near_least, low, middle, high, near_most, most = np.moveaxis(quantiles, 2, 0)
    anchors = (low + middle + high) / 3
    widths = (high - low) / 2
    noise = max(
        np.linalg.norm(w) / np.abs(w).sum()
        for w in (simulation.weights[j] for j in morph.templates)
    )
    steps = np.abs(np.diff([low, middle, high], axis=1)).max(axis=0)
    moves = (steps > max(MOVING, 8 * noise) * widths[1:]).any(axis=0)
    has_edge = []
    for edge, inside in ((least, near_least), (most, near_most)):
        has_edge.append(
            (np.abs(np.diff(edge, axis=0)) > np.abs(inside - edge).max(axis=0)).any(axis=0)
        )
        anchors = np.where(has_edge[-1], edge, anchors)
    widths = np.where(np.all(has_edge, axis=0), most - least, widths)
    return anchors, widths, (moves | np.any(has_edge, axis=0)) & (widths > 0).all(axis=0)


def _quantiles(simulation: Simulation, template: int) -> np.ndarray:
    """(D, `SHARES`) of a template's columns, and NaN for one that has few values."""
    source = simulation.rows(template)
    rows = _sampled(source)
    weight = np.abs(simulation.weights[template][rows]) + 1e-300
    quantiles = np.full((len(simulation.coding.levels), len(SHARES)), np.nan)
    for index, column in enumerate(source.codes[rows].T):
        is_given = ~np.isnan(column)
        if not simulation.coding.levels[index] and len(np.unique(column)) >= MIN_VALUES:
            quantiles[index] = np.quantile(
                column[is_given], SHARES, weights=weight[is_given], method="inverted_cdf"
            )
    return quantiles


def _by_classifiers(morph: Morph, simulation: Simulation, shape: Shape) -> list[Terms]:
    basis = CubicSpline(shape.values, np.eye(len(shape.values)))(np.r_[morph.values, morph.inner])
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
    missed = simulation.weights[morph.process].sum() * (between - morph.basis(morph.inner) @ known)
    sources = [simulation.source_of[j] for j in morph.templates]
    ends = np.cumsum([len(rows) for rows in chosen])[:-1]
    return [[*map(Term, sources, chosen, np.split(own, ends))] for own in missed]


def _sampled(source: Source) -> np.ndarray:
    return np.arange(len(source.codes))[:: len(source.codes) // SAMPLED_ROWS + 1]
