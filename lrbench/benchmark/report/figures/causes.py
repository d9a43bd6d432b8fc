"""Each loss under three trainings, and the causes of the network's error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lrbench.benchmark.report.palette import order
from lrbench.benchmark.results import published
from lrbench.render.style import literal, log_axis, panels, shared_legend

DROPPING = "with dropout, as in the paper"
PLAIN = "without dropout"
SMOOTH = "by the smooth recipe"
MARKS = {DROPPING: ("o", "#d1182f"), PLAIN: ("s", "#0b4f9e"), SMOOTH: ("D", "#00a651")}
PARTS = {
    "dropout": "Dropout's bias",
    "optimiser": "The optimiser's noise",
    "data": "The data's draw",
    "rest": "The rest",
}
SHADES = ("#d1182f", "#f5a31a", "#0b4f9e", "0.65")


def trainings(maes: pd.DataFrame, losses: Sequence[str]) -> Figure:
    """From MAEs by task and draw, with a column for each training and loss."""
    by_task = np.log(maes).groupby(level=0).mean()
    by_task = by_task.loc[sorted(by_task.index, key=_place)]
    groups = {"all tasks": by_task.mean(), **dict(by_task.iterrows())}
    figure, axes = panels(len(groups), 5, (2.0, 1.75), sharey=True)
    for panel, (title, logs) in zip(axes, groups.items(), strict=True):
        for training in logs.index.unique(0):
            marker, shade = MARKS[training]
            values = np.exp(logs[training].reindex(losses))
            panel.plot(
                values, range(len(losses)), marker, color=shade, markersize=5, label=training
            )
        panel.set_xlim(np.exp(logs.min()) / 1.3, np.exp(logs.max()) * 1.3)
        panel.set_title(literal(title), fontweight="bold" if panel is axes[0] else None)
        log_axis(panel, "x")
        panel.tick_params(axis="x", labelsize="x-small")
        panel.grid(axis="y", color="0.92")
    axes[0].set_yticks(range(len(losses)), losses)
    axes[0].set_ylim(len(losses) - 0.5, -0.5)
    figure.supxlabel("mean absolute error of the ratio", fontsize="medium")
    shared_legend(figure)
    return figure


def split(table: pd.DataFrame) -> Figure:
    """From a row for each task and method, with a column for each of the `PARTS`."""
    tasks = sorted(table.task.unique(), key=_place)
    figure, axes = panels(len(tasks), 3, (3.3, 1.6))
    for panel, task in zip(axes, tasks, strict=True):
        own = table[table.task == task].set_index("method")
        own = own.loc[sorted(own.index, key=order)]
        left = np.zeros(len(own))
        for (part, label), shade in zip(PARTS.items(), SHADES, strict=True):
            width = own[part].clip(lower=0).to_numpy()
            panel.barh(list(own.index), width, left=left, color=shade, label=label, linewidth=0)
            left = left + width
        panel.set_title(literal(task))
        panel.invert_yaxis()
        panel.locator_params(axis="x", nbins=3)
    figure.supxlabel("mean squared error of the log ratio", fontsize="medium")
    shared_legend(figure, 4 if len(tasks) > 1 else 2)
    return figure


def _place(task: str) -> int:
    tasks = published.NINE_TASKS
    return tasks.index(task) if task in tasks else len(tasks)
