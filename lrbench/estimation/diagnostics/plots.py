"""The figures of a fit: closure in each column, and calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrbench.core.rows import Rows
from lrbench.estimation.diagnostics.checks import reweighted
from lrbench.render.style import literal, panels, shared_legend

BINS, NAMED_LEVELS = 24, 12
LABEL_ROOM = 30  # characters across a panel
BEFORE, AFTER = "#2166ac", "#b2182b"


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
) -> Figure:
    """For each column's codes and levels: histograms, over their ratio to the numerator."""
    across = min(4, len(columns))
    down = -(-len(columns) // across)
    figure = Figure(figsize=(max(5, 3.1 * across + 0.4), 3.1 * down + 0.4), layout="constrained")
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2.2, 1] * down)
    after = reweighted(rows, log_ratio)
    for place, (name, (values, levels)) in enumerate(columns.items()):
        row, column = divmod(place, across)
        upper = figure.add_subplot(grid[2 * row, column])
        lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        edges = np.arange(len(levels) + 1) - 0.5 if levels else _edges(values[~np.isnan(values)])
        _closure_panel(upper, lower, rows, after, replicas, values, edges)
        lower.set(xlabel=literal(name))
        lower.locator_params("x", nbins=4)  # more would overprint
        if 0 < len(levels) <= NAMED_LEVELS:
            texts = [literal(text[:12]) for text in levels]
            is_crowded = len(texts) * max(map(len, texts)) > LABEL_ROOM
            lower.set_xticks(range(len(levels)), texts, rotation=90 * is_crowded)
        if not column:
            upper.set(ylabel="share of the sample")
            lower.set(ylabel="/ numerator")
    shared_legend(figure)
    return figure


def _closure_panel(
    upper: Axes,
    lower: Axes,
    rows: Rows,
    after: Rows,
    replicas: Replicas,
    values: np.ndarray,
    edges: np.ndarray,
) -> None:
    target, target_error = _shares(values, rows, rows.y, edges)
    before = _shares(values, rows, ~rows.y, edges)[0]
    result, error = _shares(values, after, ~rows.y, edges)
    centres, unit = (edges[1:] + edges[:-1]) / 2, np.where(target > 0, target, np.nan)
    upper.stairs(target, edges, fill=True, color="0.82", label="numerator")
    upper.stairs(before, edges, color=BEFORE, label="denominator")
    upper.errorbar(centres, result, error, fmt=".", color=AFTER, label="reweighted")
    upper.tick_params(labelbottom=False)
    band = np.nan_to_num(target_error / unit)
    lower.stairs(1 + band, edges, baseline=1 - band, fill=True, color="0.82")
    reach = np.abs(result) * replicas.relative_error(values, edges)
    for axes, scale, label in ((upper, 1, "the weights' error"), (lower, unit, None)):
        low, high = (np.nan_to_num((result + sign * reach) / scale) for sign in (-1, 1))
        axes.stairs(high, edges, baseline=low, fill=True, color=AFTER, alpha=0.3, label=label)
    lower.axhline(1, color="black", linewidth=0.6)
    lower.stairs(before / unit, edges, baseline=None, color=BEFORE)
    lower.errorbar(centres, result / unit, error / unit, fmt=".", color=AFTER)
    misses = np.nan_to_num(np.abs(result / unit - 1) + error / unit)
    limit = float(np.clip(1.6 * np.quantile(misses, 0.85), 0.1, 1))
    lower.set(ylim=(1 - limit, 1 + limit))


def calibration(rows: Rows, log_ratio: np.ndarray) -> Figure:
    figure, (left, right) = panels(2, 2, (3.8, 3.0))
    edges = np.unique(np.quantile(log_ratio, np.linspace(0, 1, 16)))
    edges = np.r_[edges[0] - 1e-9, edges[1:-1], edges[-1] + 1e-9]
    above, above_error = _shares(log_ratio, rows, rows.y, edges)
    below, below_error = _shares(log_ratio, rows, ~rows.y, edges)
    weights = reweighted(rows, log_ratio).weights() / rows.weights()[~rows.y].sum()
    expected = np.histogram(log_ratio, edges, weights=weights * ~rows.y)[0]
    seen = (above > 0) & (below > 0) & (expected > 0)
    predicted, observed = (np.log(shares[seen] / below[seen]) for shares in (expected, above))
    error = np.hypot(above_error[seen] / above[seen], below_error[seen] / below[seen])
    left.errorbar(predicted, observed, error, fmt="o", color=AFTER, markersize=4)
    left.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    left.set(xlabel="estimated log ratio", ylabel="observed log ratio")
    bins = _edges(log_ratio)
    for side, name, colour in ((rows.y, "numerator", "0.4"), (~rows.y, "denominator", BEFORE)):
        right.stairs(_shares(log_ratio, rows, side, bins)[0], bins, label=name, color=colour)
    right.set(xlabel="estimated log ratio", ylabel="share of the sample")
    right.legend(frameon=False)
    return figure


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
