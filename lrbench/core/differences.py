"""Whether two weighted samples differ at all, and in which columns and pairs of columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from lrbench.core.rows import Rows

# The share of the significance level that each family of tests gets. Kolmogorov-Smirnov has most,
# so that the whole is hardly ever weaker than those tests alone.
LEVEL = {"ks": 0.7, "location": 0.12, "spread": 0.06, "correlation": 0.07, "classifier": 0.05}
SELECTION_GAIN = 2.0  # of log likelihood, which choosing among models on held-out rows may add
MAX_PAIRED_COLUMNS = 200
MAX_PAIRS = 28
PAIR_ROWS = 20_000
BINS = 10
PAIR_BINS = 4
LISTED_CHANCE = 0.01  # a column is listed if chance explains its divergence less often than this


def standard_errors(scores: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The differences (k,) between the samples' means of `scores` (k, n), and their errors.

    The errors are those under the null hypothesis, with each group counted once. Of the empirical
    and the pooled variance the larger is taken, since either fails on a rare value.
    """
    shares = rows.shares()
    signed = np.where(rows.y, shares, -shares)
    precision = np.where(rows.y, *(1 / (shares[side] @ shares[side]) for _, side in rows.sides()))
    pooled = shares * precision
    centred = scores - (scores @ pooled / pooled.sum())[:, None]
    by_row = centred**2 @ shares**2
    by_group = by_row
    if rows.group is not None:
        by_group = np.array([np.square(rows.by_group(signed * own)).sum() for own in centred])
    expected = centred**2 @ np.abs(pooled) / np.abs(pooled).sum() * (shares @ shares)
    variance = by_group * np.maximum(1, expected / (by_row + 1e-300))
    return centred @ signed, np.sqrt(variance + 1e-24)


def p_value(rows: Rows, gain: float = 0.0) -> float:
    """The chance of so large a difference if both samples come from one distribution.

    It joins tests of each column and pair by weighted Bonferroni (Rosenthal and Rubin, 1983).
    `gain` is a classifier's held-out log likelihood over a constant's, which is e^-gain likely at
    most (Wasserman, Ramdas and Balakrishnan, arXiv:1912.11436).
    """
    signed = np.where(rows.y, 1, -1) * rows.shares()
    found: dict[str, list[float]] = {family: [] for family in LEVEL}
    paired = list[np.ndarray]()
    for column in rows.X.T:
        _, place, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(counts) == 1:
            continue
        ranks = (np.cumsum(counts) - counts / 2) / len(column)
        rank = ranks[place]
        normal = special.ndtri(ranks)[place]
        gaps, errors = standard_errors(np.array([rank, normal, normal**2]), rows)
        distance = np.abs(np.cumsum(np.bincount(place, signed))).max()
        # In a column of few values, the ranks' error is the largest that any cut has.
        found["ks"].append(special.kolmogorov(distance * rank.std() / errors[0]))
        found["location"].append(_two_sided(gaps[1] / errors[1]))
        found["spread"].append(_two_sided(gaps[2] / errors[2]))
        if len(paired) < MAX_PAIRED_COLUMNS:
            paired.append((rank - 0.5).astype(np.float32))
    for i, j in _likeliest_pairs(paired, signed):
        gap, error = standard_errors((paired[i] * paired[j]).astype(float)[None], rows)
        found["correlation"].append(_two_sided(gap[0] / error[0]))
    found["classifier"].append(math.exp(min(0, SELECTION_GAIN - gain)))
    tests = {family: len(found[family]) for family in LEVEL}
    tests["correlation"] = math.comb(len(paired), 2)
    return float(min(1, *(min(p) * tests[k] / LEVEL[k] for k, p in found.items() if p)))


def _two_sided(z: float) -> float:
    return 2 * special.ndtr(-abs(z))


def _likeliest_pairs(columns: Sequence[np.ndarray], signed: np.ndarray) -> list[tuple[int, int]]:
    """All pairs of these centred columns, or else those whose products differ most."""
    pairs = list(combinations(range(len(columns)), 2))
    if len(pairs) <= MAX_PAIRS:
        return pairs
    step = len(signed) // PAIR_ROWS + 1
    some = np.array([column[::step] / (column.std() or 1) for column in columns])
    gaps = np.abs(some * signed[::step] @ some.T)[np.triu_indices(len(columns), 1)]
    return [pairs[k] for k in np.argsort(-gaps)[:MAX_PAIRS]]


@dataclass(frozen=True)
class Difference:
    """How much the samples differ in one column, or in the dependence between two.

    `divergence` is Jensen and Shannon's between their histograms, in nats, less what chance
    gives. `share` is its part of the sum over all that are listed.
    """

    columns: tuple[str, ...]
    divergence: float
    share: float


def ranked_differences(
    rows: Rows, views: Mapping[str, tuple[np.ndarray, Sequence[str]]]
) -> list[Difference]:
    """The largest first, from each column's values and levels. Those within chance are left out.

    A pair's histogram is first raked to the numerator's margins, so only the dependence counts.
    """
    shares = rows.shares()
    names = list(views)
    found = dict[tuple[str, ...], float]()
    for name, (values, levels) in views.items():
        bins = _bins(values, BINS, bool(levels))
        above, below = (_histogram(bins, shares, side) for _, side in rows.sides())
        found[name,] = _excess(above, below, len(above) - 1, _noise(bins, rows), LISTED_CHANCE)
    coarse = [_bins(views[name][0], PAIR_BINS, False) for name in names[:MAX_PAIRED_COLUMNS]]
    signed = np.where(rows.y, shares, -shares)
    for i, j in _likeliest_pairs([bins - bins.mean() for bins in coarse], signed):
        shape = coarse[i].max() + 1, coarse[j].max() + 1
        cell = coarse[i] * shape[1] + coarse[j]
        above, below = (
            _histogram(cell, shares, side, math.prod(shape)).reshape(shape)
            for _, side in rows.sides()
        )
        for axis in 20 * (0, 1):
            below *= above.sum(axis, keepdims=True) / (below.sum(axis, keepdims=True) + 1e-300)
        freedom = (shape[0] - 1) * (shape[1] - 1)
        chance = LISTED_CHANCE / math.comb(len(coarse), 2)
        found[names[i], names[j]] = _excess(above, below, freedom, _noise(cell, rows), chance)
    order = sorted(found, key=lambda columns: -found[columns])
    total = sum(found.values())
    return [Difference(k, found[k], found[k] / total) for k in order if found[k] > 0]


def _bins(values: np.ndarray, count: int, is_category: bool) -> np.ndarray:
    """Numbered from 0 without gaps. Missing values have a bin of their own."""
    present = values[~np.isnan(values)][:: len(values) // 5000 + 1]
    edges = np.unique(values if is_category else present)
    if len(edges) > 2 * count and not is_category:
        edges = np.quantile(present, np.arange(1, count + 1) / count, method="lower")
        edges[-1] = np.inf
    bins = np.searchsorted(edges, values)
    return (np.cumsum(np.bincount(bins) > 0) - 1)[bins]


def _histogram(bins: np.ndarray, shares: np.ndarray, side: np.ndarray, size: int = 0) -> np.ndarray:
    counts = np.bincount(bins[side], shares[side], size or bins.max() + 1).clip(0)
    return counts / counts.sum()


def _noise(bins: np.ndarray, rows: Rows) -> float:
    """1/m + 1/n of the samples' effective sizes, for these bins."""
    if rows.group is None or not bins.any():
        return float(rows.shares() @ rows.shares())
    return float(standard_errors(bins[None].astype(float), rows)[1][0] ** 2 / bins.var())


def _excess(
    above: np.ndarray, below: np.ndarray, freedom: int, noise: float, chance: float
) -> float:
    """By chance alone, the divergence is noise / 8 times a chi-squared variable."""
    middle = (above + below) / 2
    divergence = (special.rel_entr(above, middle) + special.rel_entr(below, middle)).sum() / 2
    is_real = freedom and divergence > max(1e-9, noise / 8 * special.chdtri(freedom, chance))
    return float(divergence - freedom * noise / 8) if is_real else 0.0
