"""The page that `lrbench fit` writes: the checks on a ratio, its closure and its calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.core.rows import Rows
from lrbench.estimation.diagnostics.checks import SUMMABLE, reweighted
from lrbench.estimation.diagnostics.diagnosis import (
    MAX_MISFIT,
    MIN_EFFECTIVE_SHARE,
    MIN_OVERLAP,
    Diagnosis,
    row_share_limit,
)
from lrbench.estimation.model import RatioModel
from lrbench.render.charts import BLUE, GREY, PALE, RED, Panel, chart
from lrbench.render.document import (
    Block,
    Heading,
    Picture,
    TableBlock,
    number,
    page_with_charts,
    verdict_blocks,
)
from lrbench.render.scales import Axis

DRAWN_COLUMNS = 24
REPLICAS = 100
REPLICA_ROWS = 10_000
LISTED = 8
SMALLEST_P = 1e-12

BINS = 24
NAMED_LEVELS = 12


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


def difference(diagnosis: Diagnosis) -> TableBlock:
    p = diagnosis.p_value
    rows = [
        ["p-value of no difference", f"{p:.2g}" if p > SMALLEST_P else f"under {SMALLEST_P}"],
        ["AUC", number(*diagnosis.auc_before) if diagnosis.auc_before else "n/a"],
        ["Jensen-Shannon divergence, in nats", number(*diagnosis.gain)],
    ]
    for found in diagnosis.differences[:LISTED]:
        what = " with ".join(found.columns)
        if len(found.columns) > 1:
            what += " (their dependence)"
        rows.append([f"share of the difference: {what}", f"{found.share:.0%}"])
    caption = (
        "The AUC is 0.5 for equal samples and 1 for separate ones, and the divergence runs from 0 "
        "to 0.69. Shares compare the histograms of single columns and of pairs."
    )
    return TableBlock("difference", caption, ["how the samples differ", "value"], rows)


def checks(diagnosis: Diagnosis) -> TableBlock:
    before, after = diagnosis.effective_size
    rows = [
        [
            "mean ratio over the denominator",
            number(*diagnosis.mean_ratio),
            f"within {diagnosis.mean_shift_limit:.2g} of 1",
        ],
        ["numerator's effective size", f"{diagnosis.numerator_size:,.0f}", "not just a few rows"],
        [
            "denominator's, after reweighting",
            f"{after:,.0f}",
            f"over {MIN_EFFECTIVE_SHARE:.0%} of the {before:,.0f} before",
        ],
        [
            "heaviest row's share",
            f"{diagnosis.largest_row_share:.2%}",
            f"under {min(1, row_share_limit(before)):.0%}",
        ],
        ["overlap of the samples", f"{diagnosis.overlap:.0%}", f"over {MIN_OVERLAP:.0%}"],
    ]
    if diagnosis.auc_after:
        limit = f"under {diagnosis.auc_limit:.3f}"
        rows.append(["classifier's AUC after reweighting", number(*diagnosis.auc_after), limit])
    worst = diagnosis.worst_column
    value = "{1:.3f} ({0:.3f} before)".format(*diagnosis.ks[worst])
    rows.append([f"KS distance in {worst}", value, f"under {diagnosis.ks_limits[worst]:.3f}"])
    if diagnosis.misfit:
        limit = f"under {MAX_MISFIT}, or that fit no better"
        rows.append(["distance from a second fit", f"{diagnosis.misfit[0]:.2f}", limit])
    for name, misfit in diagnosis.misfit_by_value.items():
        rows.append([f"error shared along {name}", f"{misfit:.2f}", f"under {MAX_MISFIT}"])
    caption = "Each row is judged by the member that did not train on it."
    if not diagnosis.has_overlap:
        caption += " The AUC and the KS distances are those where the samples overlap."
    return TableBlock("checks", caption, ["check", "value", "should be"], rows)


def _replicas(rows: Rows, fitted: RatioModel) -> Replicas:
    some = np.random.default_rng(0).permutation(np.flatnonzero(~rows.y))[:REPLICA_ROWS]
    log_ratios = fitted.replicas(rows.X[some], fitted.by_member(rows.X[some]), REPLICAS)
    return Replicas(some, rows.weights()[some] * np.exp(log_ratios.clip(-SUMMABLE, SUMMABLE)))


def verdict_page(
    title: str,
    diagnosis: Diagnosis,
    rows: Rows,
    log_ratio: np.ndarray,
    fitted: RatioModel,
    names: Sequence[str],
) -> str:
    views = fitted.coding.views(rows.X, names)
    sources = [names[index] for index in fitted.coding.sources]
    misses = {
        name if name in views else source: after / diagnosis.ks_limits[name]
        for source, (name, (_, after)) in sorted(
            zip(sources, diagnosis.ks.items(), strict=False), key=lambda item: item[1][1][1]
        )
    }
    # First the columns that fail to close, and then those in which the samples differ most.
    failing = sorted((name for name in misses if misses[name] > 1), key=lambda name: -misses[name])
    failing += [misfit.columns for misfit in diagnosis.shared_misfits if misfit.columns in views]
    differing = [name for found in diagnosis.differences for name in found.columns]
    order = list(dict.fromkeys([*failing, *differing, *views]))[:DRAWN_COLUMNS]
    columns = {name: views[name] for name in order}
    blocks: list[Block] = [
        Heading("Verdict"),
        *verdict_blocks(
            diagnosis.summary(),
            "Passing these checks is necessary for a right ratio, but is no proof of one.",
        ),
        checks(diagnosis),
        Heading("How the samples differ"),
        difference(diagnosis),
        Heading("Columns"),
        Picture(
            "histograms",
            "The reweighted denominator should lie on the numerator, and their ratio on 1. Bars "
            "and the grey band are the samples' statistical errors, and the red band is the "
            "standard error of the weights, from replicas. The outer 0.5% of rows on each side, "
            "and missing values, are not drawn.",
            closure,
            (rows, log_ratio, _replicas(rows, fitted), columns),
        ),
        TableBlock(
            "ks",
            "Weighted Kolmogorov-Smirnov distances.",
            ["column", "before", "after", "limit"],
            [
                [name, *(f"{value:.4f}" for value in (*pair, diagnosis.ks_limits[name]))]
                for name, pair in diagnosis.ks.items()
            ],
        ),
        Heading("Calibration"),
        Picture(
            "calibration",
            "Left: in bins of the estimate, the ratio of the two samples' counts should equal "
            "it. Right: where the samples lie.",
            calibration,
            (rows, log_ratio),
        ),
    ]
    return page_with_charts(title, blocks)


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
        low = (result - reach) / scale
        high = (result + reach) / scale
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
    shares = rows.shares()[side]
    count = len(edges) + 1
    if rows.group is not None:
        pairs, place = np.unique(rows.group[side] * count + bins, return_inverse=True)
        bins = pairs % count
        shares = np.bincount(place, shares)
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
