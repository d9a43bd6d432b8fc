"""Every method's error, cost and answers on the hard tasks."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lrbench.benchmark.report.palette import colour
from lrbench.render.style import literal, log_axis, panels, shared_legend

TITLES = {
    "error": ("Error of the log ratio", "over the best method's"),
    "seconds": ("Cost of a fit", "CPU seconds"),
    "interval_width": ("Width of a measurement", "over the exact likelihood's"),
    "means_error": ("Error of a reweighted mean", "over that with true weights"),
}
MARKS = (("o", "#9ecae1"), ("s", "#4292c6"), ("D", "#08306b"))


def overview(tables: dict[int, pd.DataFrame], methods: list[str]) -> Figure:
    """A row for each method, a panel for each score and a mark for each of up to three sizes."""
    whole = pd.concat(tables).replace(np.inf, np.nan)
    scores = [score for score in TITLES if whole[score].notna().any()]
    figure, axes = panels(len(scores), 4, (2.3, 0.8 + 0.22 * len(methods)), sharey=True)
    for panel, score in zip(axes, scores, strict=True):
        for samples, (marker, shade) in zip(reversed(tables), reversed(MARKS), strict=False):
            values = whole.loc[samples].loc[methods, score]
            label = f"{samples:,} rows"
            panel.plot(values, range(len(methods)), marker, color=shade, markersize=5, label=label)
        title, unit = TITLES[score]
        panel.set(title=title, xlabel=unit, xscale="log")
        if score != "seconds":
            panel.axvline(1, color="0.6", linewidth=0.8, zorder=0)
        log_axis(panel, "x")
        panel.grid(axis="y", color="0.92")
    axes[0].set_yticks(range(len(methods)), map(literal, methods))
    axes[0].set_ylim(len(methods) - 0.4, -0.6)
    shared_legend(figure)
    return figure


def pareto_front(table: pd.DataFrame) -> pd.DataFrame:
    """The methods that no faster one beats, fastest first."""
    ordered = table.dropna().sort_values(["seconds", "error"])
    return ordered[ordered.error == ordered.error.cummin()]


def error_against_cost(tables: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each table of `error` and `seconds` by method."""
    figure, axes = panels(len(tables), 3, (3.4 if len(tables) > 1 else 5.5, 3.0))
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        front = pareto_front(table)
        panel.step(front.seconds, front.error, where="post", color="0.6", linewidth=1)
        for method, row in table.dropna().iterrows():
            panel.plot(row.seconds, row.error, "o", color=colour(method), label=literal(method))
        panel.set(title=title, xlabel="CPU seconds", ylabel="relative error")
        if len(front):
            panel.set(xscale="log", yscale="log")
            log_axis(panel, "x")
            log_axis(panel, "y")
    shared_legend(figure, columns=8 if len(tables) > 1 else 4)
    return figure
