"""The method `smooth` beside the paper's advice, and what each of its ingredients is worth."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lrbench.benchmark.report.causes import ADVISED, quotient
from lrbench.benchmark.report.cells import Cell, aligned
from lrbench.benchmark.report.statistics import member_table
from lrbench.benchmark.results.result import Result
from lrbench.methods.recipe import SMOOTH
from lrbench.render.document import Block, Heading, Paragraph, TableBlock

CHANGES = {
    "dropout": "with dropout",
    "silu": "ReLU units",
    "batch": "large batches",
    "falling": "a constant rate",
    "averaging": "no averaging of the weights",
    "balance": "samples not balanced",
    "round": "one round alone",
    "loss": "another loss",
}


def section(results: Sequence[Result]) -> Iterator[Block]:
    members = member_table(results)
    by_cell = members.groupby(["samples", "task", "seed", "method"], sort=False)
    maes = by_cell.mae.mean().unstack(sort=False)
    if not {SMOOTH, ADVISED} <= set(maes):
        return
    yield Heading("A better way to train")
    yield Paragraph(
        f"The method {SMOOTH} has the paper's widths, and one recipe for every task and size. "
        "lrbench's docs/training.md gives it. It was tuned on these tasks, but on other draws."
    )
    yield _against_advice(maes[[SMOOTH, ADVISED]].dropna(), members)
    largest = maes.index.get_level_values(0).max()
    yield from _ingredients(maes.loc[largest], members[members.samples == largest], largest)


def _against_advice(maes: pd.DataFrame, members: pd.DataFrame) -> TableBlock:
    tasks = list(maes.index.unique(1))
    epochs = members.pivot_table("epochs", "samples", "method")
    rows: list[list[Cell]] = []
    for samples in sorted(maes.index.unique(0)):
        own = maes.loc[samples]
        by_task = np.exp(np.log(own[SMOOTH] / own[ADVISED]).groupby(level=0).mean())
        cells = [f"{by_task[task]:.2f}" if task in by_task else "" for task in tasks]
        passes = f"{epochs[SMOOTH][samples]:.0f} and {epochs[ADVISED][samples]:.0f}"
        rows.append([f"{samples:,}", quotient(own[SMOOTH], own[ADVISED]), *cells, passes])
    return TableBlock(
        "smooth",
        f"The MAE of {SMOOTH} over that of {ADVISED}, which the paper advises. These are geometric "
        "means over the draws, and the brackets a 95% interval over them. The last column has "
        "the mean epochs of each.",
        ["N", "All tasks", *tasks, "Epochs"],
        aligned(rows),
    )


def _ingredients(maes: pd.DataFrame, members: pd.DataFrame, samples: int) -> Iterator[Block]:
    rows: list[list[Cell]] = []
    for method in (name for name in maes if name.startswith(f"{SMOOTH}:")):
        pair = maes[[method, SMOOTH]].dropna()
        if pair.empty:
            continue
        by_task = np.exp(np.log(pair[method] / pair[SMOOTH]).groupby(level=0).mean())
        own = members[members.method == method]
        rows.append(
            [
                CHANGES[method.partition(":")[2].partition("=")[0]],
                method,
                quotient(pair[method], pair[SMOOTH]),
                f"{by_task.max():.2f} on {by_task.idxmax()}",
                str(len(pair)),
                str((own.status != "done").sum()),
            ]
        )
    if rows:
        yield TableBlock(
            "ingredients",
            f"Each change's MAE over that of the whole recipe at N = {samples:,}, as a geometric "
            "mean over the tasks with a 95% interval over the draws. The rest of the recipe was "
            "not tuned again.",
            ["Change", "Method", "Relative MAE", "At worst", "Datasets", "Diverged"],
            aligned(rows),
        )
