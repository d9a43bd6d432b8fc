"""Whether a parameter shifts or stretches a process's columns, and where it puts them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lrbench.inference.events import Source
from lrbench.inference.morphing import Morph
from lrbench.inference.simulation import Simulation

SAMPLED_ROWS = 20_000  # of a template
MIN_VALUES = 50  # distinct ones, below which a column's rows cannot be moved
SHARES = np.linspace(0, 1, 101)  # so that a quantile's place is its percentage
FAR = 0.3  # in widths, the step between two templates from which their rows are moved
SHARP = 0.3  # in widths, within which an edge has its outer 2% of the rows
EDGE_NOISE = 0.04  # one over the root of the effective rows that it takes to see an edge
EXPLAINED = 0.2  # of the change between two templates, the most that moving may leave
LEAST_DOUBT = 0.1
STRETCHED = 1.5  # the ratio of two templates' widths


@dataclass(frozen=True)
class Frame:
    """A `column` is its template's anchor, plus its width times a number of one distribution.

    `doubt` is the share of a correction by moving that may be wrong. `spills` has, for each step,
    the share of the rows that stretching halfway would carry beyond the range of all templates,
    and `strides` has how far it moves them, in the narrower of its two widths.
    """

    column: int
    anchors: np.ndarray
    widths: np.ndarray
    doubt: float
    stride: float  # the longest step between two templates, in widths
    spills: np.ndarray
    strides: np.ndarray


def find_frames(morph: Morph, simulation: Simulation) -> list[Frame]:
    """Of the columns that move far or have a moving edge, if that is all that happens to them."""
    sources = [simulation.rows(j) for j in morph.templates]
    weights = [np.abs(simulation.weights[j])[sampled(simulation.rows(j))] for j in morph.templates]
    noise = max(float(np.linalg.norm(weight) / (weight.sum() or 1)) for weight in weights)
    frames = []
    for column, levels in enumerate(simulation.coding.levels):
        values = [source.codes[sampled(source), column] for source in sources]
        if levels or min(len(np.unique(own)) for own in values) < MIN_VALUES:
            continue
        quantiles = np.array(list(map(_quantiles, values, weights)))
        frames.append(_frame(column, quantiles, noise))
    return [frame for frame in frames if frame]


def sampled(source: Source) -> np.ndarray:
    return np.arange(0, len(source.codes), len(source.codes) // SAMPLED_ROWS + 1)


def _quantiles(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.nanquantile(values, SHARES, weights=weight + 1e-300, method="inverted_cdf")


def _frame(column: int, quantiles: np.ndarray, noise: float) -> Frame | None:
    """From each template's quantiles, whose shares have about this `noise`."""
    body = quantiles[:, [16, 50, 84]]
    anchors = body.mean(axis=1)
    widths = (body[:, 2] - body[:, 0]) / 2
    if not widths.all():
        return None
    strides = np.abs(np.diff(body, axis=0)).max(axis=1) / np.minimum(widths[1:], widths[:-1])
    steps = np.abs(np.diff(body, axis=0)) / widths[1:, None]
    edges = [
        quantiles[:, end]
        for end, inside in ((0, 2), (100, 98))
        if noise < EDGE_NOISE and _is_moving_edge(quantiles[:, end], quantiles[:, inside], widths)
    ]
    if edges:
        anchors = edges[0]
        widths = widths if len(edges) == 1 else edges[1] - edges[0]
    elif steps.max() < max(FAR, 8 * noise):
        return None
    change = _distance(quantiles)
    left = _distance((quantiles - anchors[:, None]) / widths[:, None])
    if left - 2 * noise > EXPLAINED * change:
        return None
    # Near an edge the statistics may vary faster than the inner points resolve.
    doubt = 1.0 if edges else np.clip(left / change / EXPLAINED, LEAST_DOUBT, 1)
    spills = _spills(quantiles, anchors, widths)
    return Frame(column, anchors, widths, float(doubt), float(steps.max()), spills, strides)


def _spills(quantiles: np.ndarray, anchors: np.ndarray, widths: np.ndarray) -> np.ndarray:
    standard = (quantiles - anchors[:, None]) / widths[:, None]
    ends = np.array([quantiles.min(), quantiles.max()])
    spills = []
    for step in range(len(anchors) - 1):
        pair = slice(step, step + 2)
        reach = (ends - anchors[pair].mean()) / widths[pair].mean()
        inside = [np.ptp(np.interp(reach, own, SHARES)) for own in standard[pair]]
        # A shifted peak that loses a tail is still placed rightly, but a cut hides a stretch.
        is_stretched = widths[pair].max() > STRETCHED * widths[pair].min()
        spills.append(1 - min(inside) if is_stretched else 0.0)
    return np.array(spills)


def _is_moving_edge(edge: np.ndarray, inside: np.ndarray, widths: np.ndarray) -> bool:
    blur = np.abs(inside - edge).max()
    return bool(blur < SHARP * widths.min() and np.abs(np.diff(edge)).max() > blur)


def _distance(quantiles: np.ndarray) -> float:
    """The largest of Kolmogorov's between two successive templates."""
    gaps = [np.interp(one, other, SHARES) - SHARES for one, other in pairwise(quantiles)]
    return float(np.abs(gaps).max())
