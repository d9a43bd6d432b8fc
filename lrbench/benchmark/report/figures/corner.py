"""The corner plot of two samples against their flows."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter

from lrbench.render.style import literal

SERIES: tuple[tuple[str, str, Any], ...] = (
    ("numerator", "#b2182b", "-"),
    ("denominator", "#2166ac", "-"),
    ("numerator's flow", "#f4a582", "--"),
    ("denominator's flow", "#7fc4e8", "--"),
)
ENCLOSED = (0.9, 0.5)


def corner(record: dict[str, Any]) -> Figure:
    """Histograms on the diagonal; below it, contours around 50% and 90% of the rows."""
    histograms = record["corner"]
    edges = [np.array(bins) for bins in record["corner"]["edges"]]
    centres = [(bins[1:] + bins[:-1]) / 2 for bins in edges]
    size = len(edges)
    inches = max(4.5, 1.55 * size)
    figure = Figure(figsize=(inches, inches if size > 1 else 3.5))
    margin = 0.7 / inches
    grid = figure.add_gridspec(size, size, left=margin, bottom=margin, right=0.98, top=1 - margin)
    for j in range(size):
        for i in range(j + 1):
            axes = figure.add_subplot(grid[j, i], xlim=edges[i][[0, -1]])
            counts = np.array(histograms[f"{i}" if i == j else f"{i},{j}"], float)
            for histogram, (_, colour, style) in zip(counts, SERIES, strict=True):
                share = histogram / max(histogram.sum(), 1)
                if i == j:
                    axes.stairs(share, edges[i], color=colour, linestyle=style, linewidth=1.1)
                else:
                    smooth = gaussian_filter(share, 0.6).T
                    lines: dict[str, Any] = {"colors": colour, "linestyles": style, "linewidths": 1}
                    axes.contour(centres[i], centres[j], smooth, _levels(smooth), **lines)
            axes.locator_params(nbins=3)
            axes.tick_params(labelbottom=j == size - 1, labelleft=i == 0 < j, left=i != j)
            axes.set_xlabel(literal(record["columns"][i]) if j == size - 1 else "")
            axes.set_ylabel(literal(record["columns"][j]) if i == 0 < j else "")
    handles = [
        Line2D([], [], color=colour, linestyle=style, label=name) for name, colour, style in SERIES
    ]
    figure.legend(handles=handles, loc="upper center", ncols=2, frameon=False)
    return figure


def _levels(density: np.ndarray) -> np.ndarray:
    descending = np.sort(density, axis=None)[::-1]
    places = np.searchsorted(np.cumsum(descending), np.multiply(ENCLOSED, descending.sum()))
    return np.unique(descending[places])
