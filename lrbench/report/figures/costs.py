"""Error against cost."""

import pandas as pd
from matplotlib.figure import Figure

from lrbench.render.style import literal, log_axis, panels, shared_legend
from lrbench.report.palette import colour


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
