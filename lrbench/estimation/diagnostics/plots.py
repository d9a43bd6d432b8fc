"""The figures of a fit: closure in each column, and calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.core.rows import Rows
from lrbench.estimation.diagnostics.checks import reweighted
from lrbench.render.charts import BLUE, GREY, PALE, RED, Panel, chart
from lrbench.render.scales import Axis

BINS, NAMED_LEVELS = 24, 12


@dataclass(frozen=True)
class Replicas:
    """The `weights` (replicas, m) that each replica gives to some of the denominator's `rows`."""

    rows: np.ndarray
    weights: np.ndarray

    def relative_error(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Of each bin's share of the reweighted sample."""
        bins = np.searchsorted(edges, values[self.rows], side="right")
        shares = np.array(
            [np.bincount(bins, own / own.sum(), len(edges) + 1) for own in self.weights]
        )
        return (shares.std(axis=0, ddof=1) / (np.abs(shares.mean(axis=0)) + 1e-300))[1:-1]


def closure(
    rows: Rows,
    log_ratio: np.ndarray,
    replicas: Replicas,
    columns: dict[str, tuple[np.ndarray, Sequence[str]]],
) -> str:
    """For each column's codes and levels: histograms, over their ratio to the numerator."""
    after = reweighted(rows, log_ratio)
    cells = []
    for name, (values, levels) in columns.items():
        edges = np.arange(len(levels) + 1) - 0.5 if levels else _edges(values[~np.isnan(values)])
        named = {place: level[:12] for place, level in enumerate(levels)}
        ticks: Mapping | None = named if 0 < len(levels) <= NAMED_LEVELS else None
        x = Axis(name, (edges[0], edges[-1]), ticks)
        cells.append(_closure_panels(x, rows, after, replicas, values, edges))
    return chart(cells, 4, 210 if len(cells) > 2 else 380)


def _closure_panels(
    x: Axis, rows: Rows, after: Rows, replicas: Replicas, values: np.ndarray, edges: np.ndarray
) -> list[Panel]:
    target, target_error = _shares(values, rows, rows.y, edges)
    before = _shares(values, rows, ~rows.y, edges)[0]
    result, error = _shares(values, after, ~rows.y, edges)
    centres = (edges[1:] + edges[:-1]) / 2
    unit = np.where(target > 0, target, np.nan)
    reach = np.abs(result) * replicas.relative_error(values, edges)
    misses = np.nan_to_num(np.abs(result / unit - 1) + error / unit)
    limit = float(np.clip(1.6 * np.quantile(misses, 0.85), 0.1, 1))

    upper = Panel(x, Axis("share of the sample"), 170)
    upper.band(edges, 0, target, PALE, "numerator")
    lower = Panel(x, Axis("/ numerator", (1 - limit, 1 + limit)), 80)
    noise = np.nan_to_num(target_error / unit)
    lower.band(edges, 1 - noise, 1 + noise, PALE)
    lower.guide(edges[[0, -1]], 1)
    for panel, scale in ((upper, 1), (lower, unit)):
        panel.steps(edges, before / scale, BLUE, "denominator")
        panel.errors(centres, result / scale, RED, 0, error / scale)
        panel.points(centres, result / scale, RED, "reweighted")
        low, high = (result - reach) / scale, (result + reach) / scale
        panel.band(edges, low, high, RED, "the weights' error")
    return [upper, lower]


def calibration(rows: Rows, log_ratio: np.ndarray) -> str:
    edges = np.unique(np.quantile(log_ratio, np.linspace(0, 1, 16)))
    edges = np.r_[edges[0] - 1e-9, edges[1:-1], edges[-1] + 1e-9]
    above, above_error = _shares(log_ratio, rows, rows.y, edges)
    below, below_error = _shares(log_ratio, rows, ~rows.y, edges)
    weights = reweighted(rows, log_ratio).weights() / rows.weights()[~rows.y].sum()
    expected = np.histogram(log_ratio, edges, weights=weights * ~rows.y)[0]
    seen = (above > 0) & (below > 0) & (expected > 0)
    predicted, observed = (np.log(shares[seen] / below[seen]) for shares in (expected, above))
    error = np.hypot(above_error[seen] / above[seen], below_error[seen] / below[seen])
    x = Axis("estimated log ratio")
    left = Panel(x, Axis("observed log ratio"), 260)
    diagonal = [predicted.min(initial=0), predicted.max(initial=0)]
    left.guide(diagonal, diagonal)
    left.errors(predicted, observed, RED, 0, error)
    left.points(predicted, observed, RED)
    right = Panel(x, Axis("share of the sample"), 260)
    bins = _edges(log_ratio)
    for side, name, colour in ((rows.y, "numerator", GREY), (~rows.y, "denominator", BLUE)):
        right.steps(bins, _shares(log_ratio, rows, side, bins)[0], colour, name)
    return chart([[left], [right]], 2, 340)


def _shares(
    values: np.ndarray, rows: Rows, side: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's share of one sample's weight, and its error, in which a group counts once."""
    bins = np.searchsorted(edges, values[side], side="right")  # 0 and the last are outside
    shares, count = rows.shares()[side], len(edges) + 1
    if rows.group is not None:
        pairs, place = np.unique(rows.group[side] * count + bins, return_inverse=True)
        bins, shares = pairs % count, np.bincount(place, shares)
    return np.bincount(bins, shares, count)[1:-1], np.sqrt(
        np.bincount(bins, shares**2, count)[1:-1]
    )


def _edges(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.005, 0.995]) if len(values) else (0, 0)
    if high - low <= 1e-12 * abs(low):  # one value, which may be too large to add a half to
        return low + np.array([-1, 1]) * max(0.5, 1e-3 * abs(low))
    if (values == values.round()).all() and high - low < 5 * BINS:  # whole bins for whole numbers
        step = 1 + (high - low) // BINS
        return np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    return np.linspace(low, high, BINS + 1)
