"""The page that `lrbench fit` writes: the checks on a ratio, with figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lrbench.core.rows import Rows
from lrbench.estimation.diagnosis import Diagnosis, reweighted
from lrbench.render.document import Block, Heading, Paragraph, Picture, Table, html_page, number
from lrbench.render.style import literal, panels, png, shared_legend

DRAWN_COLUMNS = 24
BINS = 30


def checks(diagnosis: Diagnosis) -> Table:
    before, after = diagnosis.effective_size
    rows = [
        ["log loss gained over a constant", number(*diagnosis.gain), "clearly above 0"],
        ["mean ratio over the denominator", number(*diagnosis.mean_ratio), "1"],
        ["effective sample size", f"{after:,.0f}", f"not far below {before:,.0f}"],
        ["heaviest row's share", f"{diagnosis.largest_row_share:.2%}", "small"],
        ["overlap of the samples", f"{diagnosis.overlap:.0%}", "large"],
    ]
    if diagnosis.auc_before and diagnosis.auc_after:
        aim = f"0.5, down from {diagnosis.auc_before[0]:.3f}"
        rows.append(["classifier's AUC after reweighting", number(*diagnosis.auc_after), aim])
    worst = max(diagnosis.ks, key=lambda name: diagnosis.ks[name][1])
    aim = f"near 0, down from {diagnosis.ks[worst][0]:.3f}"
    rows.append([f"largest KS distance ({worst})", f"{diagnosis.ks[worst][1]:.3f}", aim])
    caption = "Each row is judged by the member that did not train on it."
    return Table("checks", caption, ["check", "value", "should be"], rows)


def verdict_page(title: str, diagnosis: Diagnosis, rows: Rows, log_ratio: np.ndarray) -> str:
    columns = list(diagnosis.ks)
    worst_first = sorted(range(len(columns)), key=lambda i: -diagnosis.ks[columns[i]][1])
    drawn = sorted(worst_first[:DRAWN_COLUMNS])
    distances = [
        [name, f"{before:.4f}", f"{after:.4f}"] for name, (before, after) in diagnosis.ks.items()
    ]
    blocks: list[Block] = [
        Heading("Verdict"),
        Paragraph(
            "Passing these checks is necessary for a right ratio, but is no proof of one.",
            lead=f"{diagnosis.verdict[0].upper()}{diagnosis.verdict[1:]}.",
        ),
        *(Paragraph(f"{own}.", lead=f"{type(own).__name__}:") for own in diagnosis.warnings),
        checks(diagnosis),
        Heading("Columns"),
        Picture(
            "histograms",
            "The reweighted denominator should lie on the numerator. The outer 0.5% of rows "
            "on each side are not drawn.",
            histograms,
            (rows, log_ratio, {columns[i]: i for i in drawn}),
        ),
        Table(
            "ks", "Weighted Kolmogorov-Smirnov distances.", ["column", "before", "after"], distances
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
    images = {own.name: png(own.draw, *own.arguments) for own in blocks if isinstance(own, Picture)}
    return html_page(title, blocks, images)


def _shares(
    values: np.ndarray, weight: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's share of the weight, and its error."""
    weight = weight / weight.sum()
    share, variance = (np.histogram(values, edges, weights=own)[0] for own in (weight, weight**2))
    return share, np.sqrt(variance.clip(0))


def _edges(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.005, 0.995])
    if (values == values.round()).all() and high - low < 5 * BINS:  # whole bins for whole numbers
        step = 1 + (high - low) // BINS
        return np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    return np.linspace(low, high, BINS + 1) if high > low else np.array([low - 0.5, low + 0.5])


def histograms(rows: Rows, log_ratio: np.ndarray, columns: dict[str, int]) -> Figure:
    figure, axes = panels(max(2, len(columns)), 4, (2.8, 2.2))
    weight, after = rows.weights(), reweighted(rows, log_ratio).weights()
    for own in axes[len(columns) :]:
        own.remove()
    for own, (name, index) in zip(axes, columns.items(), strict=False):
        values = rows.X[:, index]
        edges = _edges(values)
        above, below = values[rows.y], values[~rows.y]
        own.stairs(
            _shares(above, weight[rows.y], edges)[0],
            edges,
            fill=True,
            color="0.82",
            label="numerator",
        )
        own.stairs(
            _shares(below, weight[~rows.y], edges)[0], edges, color="#2166ac", label="denominator"
        )
        centres = (edges[1:] + edges[:-1]) / 2
        own.errorbar(
            centres,
            *_shares(below, after[~rows.y], edges),
            fmt=".",
            color="#b2182b",
            label="reweighted",
        )
        own.set(xlabel=literal(name))
    figure.supylabel("share of the sample", fontsize="medium")
    shared_legend(figure)
    return figure


def calibration(rows: Rows, log_ratio: np.ndarray) -> Figure:
    figure, (left, right) = panels(2, 2, (3.8, 3.0))
    sides: Sequence[np.ndarray] = (rows.y, ~rows.y)
    edges = np.unique(np.quantile(log_ratio, np.linspace(0, 1, 16)))
    edges = np.r_[edges[0] - 1e-9, edges[1:-1], edges[-1] + 1e-9]
    (above, above_error), (below, below_error) = (
        _shares(log_ratio[s], rows.weights()[s], edges) for s in sides
    )
    expected = np.histogram(
        log_ratio[~rows.y], edges, weights=reweighted(rows, log_ratio).weights()[~rows.y]
    )[0]
    seen = (above > 0) & (below > 0) & (expected > 0)
    predicted = np.log(expected[seen] / rows.weights()[~rows.y].sum() / below[seen])
    error = np.hypot(above_error[seen] / above[seen], below_error[seen] / below[seen])
    left.errorbar(
        predicted, np.log(above[seen] / below[seen]), error, fmt="o", color="#b2182b", markersize=4
    )
    left.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    left.set(xlabel="estimated log ratio", ylabel="observed log ratio")
    bins = _edges(log_ratio)
    for side, name, colour in zip(
        sides, ("numerator", "denominator"), ("0.4", "#2166ac"), strict=True
    ):
        right.stairs(
            _shares(log_ratio[side], rows.weights()[side], bins)[0], bins, label=name, color=colour
        )
    right.set(xlabel="estimated log ratio", ylabel="share of the sample")
    right.legend(frameon=False)
    return figure
