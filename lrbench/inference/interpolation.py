"""What the spline through a shape's templates gets wrong between them.

The spline interpolates densities, which is poor for a peak that moves by much of its width, or for
a sharp edge. There the rows are moved to where they lie in between, and are interpolated there
(moment morphing; Baak et al., 2015). That is exact for a shift or a stretch, and is the correction.
Where the templates hold the same events, a narrow line is followed by moving each row on its own.

Elsewhere the spline stands, with two uncertainties. The classifiers estimate what it misses, by
interpolating the densities' logarithms. And its series is taken to go on as it began, with a next
term that imitates another value of the parameter, since no fit could notice that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lrbench.inference.events import Source
from lrbench.inference.frames import LEAST_DOUBT, Frame, find_frames, sampled
from lrbench.inference.model import AnalysisModel
from lrbench.inference.morphing import INNER, NEXT_TERM, Morph
from lrbench.inference.simulation import Simulation
from lrbench.inference.statistics import Shape
from lrbench.inference.tracks import Tracks, find_tracks, line_stride
from lrbench.inference.trends import yield_doubts

MAX_UNMOVED_STRIDE = 1.2  # widths of a peak, beyond which the spline alone cannot follow it
MAX_SPILL = 0.01  # of a template's rows, that moving may carry across a cut
OF_YIELD = 2  # the place among a gap's misses of that which the yield alone has


@dataclass(frozen=True)
class Term:
    """Some `rows` of a source, with a `weight` for each."""

    source: int
    rows: np.ndarray | slice
    weight: np.ndarray


Terms = Sequence[Term]


@dataclass(frozen=True)
class Gap:
    """What the spline lacks at an inner point, as weighted sums of rows.

    It gets the `correction`, of which `doubt` may be wrong. Without one, there is the classifiers'
    `estimate`. Any `series` (orders, J) weighs the templates into the spline's terms of the first
    to the third order. `height` is 1 midway between two templates, and 0 at them.
    `of_yield` (J,) weighs the templates into what the yield alone may lack.
    """

    correction: Terms = ()
    doubt: float = 0.0
    stride: float = 0.0  # as in `Frame`
    estimate: Terms = ()
    series: np.ndarray | None = None
    height: float = 1.0
    may_be_kink: bool = False
    may_be_polynomial: bool = True
    of_yield: np.ndarray | None = None

    def misses(
        self, correction: np.ndarray, estimate: np.ndarray, mean: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """(3, K), from its sums and the templates' `mean`. Sizes are taken along the `axes`."""
        of_yield = 0 * estimate if self.of_yield is None else self.of_yield @ mean
        if self.series is None or len(self.series) == 1:
            return np.array([self.doubt * correction + estimate, 0 * estimate, of_yield])
        terms = self.series @ mean
        *sizes, estimated = np.linalg.norm(np.vstack([terms, estimate]) @ axes, axis=1) + 1e-300
        # The estimate is of a higher order than the last term, so it must vanish with that.
        known = self.doubt * correction + estimate * min(1, sizes[-1] / estimated)
        if self.may_be_kink:  # as where an edge shifts
            known -= terms[1]
        ratio = sizes[-1] / sizes[-2] / (self.height if len(terms) == 2 else 1)
        following = NEXT_TERM * sizes[-1] * min(ratio, 1)
        if not self.may_be_polynomial:  # then a small last term is chance, and the bend tells more
            size = np.linalg.norm(np.abs(self.series[0]) @ mean @ axes) + 1e-300
            following = max(following, size * (sizes[1] / size) ** ((len(terms) + 1) / 2))
        return np.array([known, following * terms[0] / sizes[0], of_yield])


def find_gaps(
    model: AnalysisModel, simulation: Simulation, shapes: Sequence[Shape]
) -> tuple[list[Gap], list[Source]]:
    """One for each inner point of each morph; and the simulation's sources, then the moved ones."""
    by_name = {shape.name: shape for shape in shapes}
    sources = list(simulation.sources)
    gaps = []
    for morph in model.morphs:
        shape = by_name.get(model.names[morph.parameter])  # events in a few kinds have none
        places = np.eye(len(model.templates))[morph.templates]
        is_free = not model.precision[morph.parameter]
        own = _gaps_of(morph, simulation, shape, places, sources, is_free)
        # The series doubts the yield too, but only on its own scale.
        if own[0].correction or not morph.trend.is_plain:
            doubted = yield_doubts(morph, simulation)[:, None] * morph.basis(morph.inner) @ places
            own = [replace(gap, of_yield=row) for gap, row in zip(own, doubted, strict=True)]
        gaps += own
    return gaps, sources


def _gaps_of(
    morph: Morph,
    simulation: Simulation,
    shape: Shape | None,
    places: np.ndarray,
    sources: list[Source],
    is_free: bool,
) -> list[Gap]:
    """`places` (values, J) marks its templates. Moved rows are added to the `sources`."""
    may_move = bool(shape) and len({simulation.source_of[j] for j in morph.templates}) > 1
    logs = [_log_ratios(simulation, j, shape) for j in morph.templates] if shape else []
    learned = [np.diff(own, axis=0) for own in logs]
    stride = line_stride(morph, simulation, learned) if may_move else 0.0
    frames = find_frames(morph, simulation) if may_move else []
    unmoved = [
        Gap(
            stride=stride,
            series=morph.series(value) @ places,
            height=height,
            may_be_polynomial=morph.trend.is_plain,
        )
        for value, height in zip(morph.inner, morph.heights, strict=True)
    ]
    gaps = unmoved
    if frames and not _hide_a_peak(frames, stride):
        gaps = _moved_gaps(morph, simulation, frames, unmoved, sources, is_free)
    elif may_move and (tracks := find_tracks(morph, simulation)):
        corrections = _along_tracks(morph, simulation, tracks, sources)
        return [Gap(correction, LEAST_DOUBT) for correction in corrections]
    estimates: Sequence[Terms] = [()] * len(morph.inner)
    if shape and not all(gap.correction for gap in gaps):
        estimates = _by_classifiers(morph, simulation, shape.values, logs)
    return [
        gap if gap.correction else replace(gap, estimate=estimate, may_be_kink=may_move)
        for gap, estimate in zip(gaps, estimates, strict=True)
    ]


def _moved_gaps(
    morph: Morph,
    simulation: Simulation,
    frames: Sequence[Frame],
    unmoved: Sequence[Gap],
    sources: list[Source],
    is_free: bool,
) -> list[Gap]:
    """A cut stays while the rows move, so a stretch that would carry many across it is not made.

    That matters if the parameter `is_free`. A constraint keeps it near its nominal template.
    """
    doubt = max(frame.doubt for frame in frames)
    strides = np.max([frame.strides for frame in frames], axis=0)
    spills = np.max([frame.spills for frame in frames], axis=0)
    # Over decades, a stretch that a cut spoils is further off than its correction shows.
    is_spoiled = morph.trend.is_geometric and doubt > LEAST_DOUBT
    gaps = []
    for place, correction in enumerate(_by_moving(morph, simulation, frames, sources)):
        step = place // len(INNER)
        if is_free and spills[step] > MAX_SPILL and doubt > LEAST_DOUBT:
            gaps.append(replace(unmoved[place], stride=strides[step]))
            continue
        start = unmoved[place] if is_spoiled else Gap()
        stride = max(frame.stride for frame in frames)
        gaps.append(replace(start, correction=correction, doubt=doubt, stride=stride))
    return gaps


def _templates(morph: Morph, simulation: Simulation, factors: np.ndarray) -> list[Term]:
    return [
        Term(simulation.source_of[j], slice(None), factor * simulation.weights[j])
        for j, factor in zip(morph.templates, factors, strict=True)
    ]


def _by_moving(
    morph: Morph, simulation: Simulation, frames: Sequence[Frame], sources: list[Source]
) -> list[Terms]:
    """The moved rows are added to the `sources`."""
    corrections: list[Terms] = []
    for value, spline in zip(morph.inner, morph.basis(morph.inner), strict=True):
        terms = _templates(morph, simulation, -spline)
        factors = morph.nearest(value)
        for place in np.flatnonzero(factors).tolist():
            source = simulation.rows(morph.templates[place])
            weight = factors[place] * simulation.weights[morph.templates[place]]
            terms.append(Term(len(sources), slice(None), weight))
            sources.append(_moved(source, frames, place, morph.places(value, factors)))
        corrections.append(terms)
    return corrections


def _moved(source: Source, frames: Sequence[Frame], place: int, blend: np.ndarray) -> Source:
    """The rows of the template at `place`, in the frame that a `blend` of all templates has."""
    codes = source.codes.copy()
    for frame in frames:
        standard = (codes[:, frame.column] - frame.anchors[place]) / frame.widths[place]
        codes[:, frame.column] = blend @ frame.anchors + blend @ frame.widths * standard
    return replace(source, codes=codes)


def _hide_a_peak(frames: Sequence[Frame], stride: float) -> bool:
    """One that moves by this `stride` is far narrower than the columns that would be moved."""
    of_columns = float(np.linalg.norm([frame.stride for frame in frames]))
    return stride > max(MAX_UNMOVED_STRIDE, 2 * of_columns)


def _along_tracks(
    morph: Morph, simulation: Simulation, tracks: Tracks, sources: list[Source]
) -> list[Terms]:
    """The moved rows are added to the `sources`."""
    first = simulation.rows(morph.templates[0])
    rows = tracks.rows[0]
    own = [simulation.source_of[j] for j in morph.templates]
    corrections: list[Terms] = []
    for value, basis in zip(morph.inner, morph.basis(morph.inner), strict=True):
        terms = list(map(Term, own, tracks.rows, -basis[:, None] * tracks.weights))
        corrections.append([*terms, Term(len(sources), slice(None), basis @ tracks.weights)])
        codes = tracks.codes_at(morph.places(value, basis))
        sources.append(Source(codes, first.event[rows], first.fold[rows], first.family))
    return corrections


def _log_ratios(simulation: Simulation, template: int, shape: Shape) -> np.ndarray:
    """(values, n), at a template's sampled rows."""
    source = simulation.rows(template)
    X = simulation.coding.expand(source.codes[sampled(source)])
    fold = source.fold[sampled(source)]
    logs = np.empty((len(shape.values), len(X)))
    for k in np.unique(fold):
        logs[:, fold == k] = shape.log_ratios(X[fold == k], k)
    return logs


def _by_classifiers(
    morph: Morph, simulation: Simulation, values: np.ndarray, logs: Sequence[np.ndarray]
) -> list[Terms]:
    """From each template's log ratios `logs` at the classifiers' `values`."""
    basis = morph.through(values)(np.r_[morph.values, morph.inner])
    chosen = [sampled(simulation.rows(j)) for j in morph.templates]
    sizes = []
    for j, rows in zip(morph.templates, chosen, strict=True):
        weight = np.abs(simulation.weights[j][rows])
        sizes.append(weight / (weight.sum() or 1))
    # Each value's distribution, as weights on the pooled rows of all the templates.
    pooled = basis @ np.hstack(logs)
    pooled -= special.logsumexp(pooled[: len(morph.values)], axis=0)
    shares = np.exp(pooled.clip(max=5)) * np.concatenate(sizes)
    known, between = np.split(shares / shares.sum(axis=1, keepdims=True), [len(morph.values)])
    missed = simulation.weights[morph.process].sum() * (between - morph.basis(morph.inner) @ known)
    sources = [simulation.source_of[j] for j in morph.templates]
    ends = np.cumsum([len(rows) for rows in chosen])[:-1]
    return [list(map(Term, sources, chosen, np.split(own, ends))) for own in missed]
