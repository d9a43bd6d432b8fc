"""Whether the errors that a method states cover the truth."""

from collections.abc import Iterator

import pandas as pd

from lrbench.benchmark.report.statistics import grouped
from lrbench.benchmark.results.result import Result, pooled_coverage
from lrbench.render.document import Block, Heading, Page, TableBlock

SCORES = {
    "coverage_68": "Rows, 68%",
    "coverage_95": "Rows, 95%",
    "width": "Rows' width",
    "bin_coverage_68": "Bins, 68%",
    "bin_coverage_95": "Bins, 95%",
    "bin_width": "Bins' width",
}
MEANING = (
    "How often the truth lies within 1 and within 1.96 stated errors, for the log ratio of single "
    "rows and for the bins of reweighted histograms. A width is the RMS of the stated error over "
    "that of the actual one."
)


def summary(results: list[Result]) -> Iterator[Block]:
    table = _scores(results)
    rows = []
    if table.empty:
        return
    for (method, samples), tasks in table.groupby(["method", "samples"]):
        worst = tasks.loc[tasks.coverage_95.idxmin()]
        cells = [*_cells(tasks[list(SCORES)].median()), f"{worst.coverage_95:.0%} on {worst.task}"]
        rows.append([method, f"{samples:,}", str(len(tasks)), *cells])
    yield Heading("The stated errors")
    columns = ["Method", "N", "Tasks", *SCORES.values(), "Least for rows at 95%"]
    yield TableBlock("coverage", f"{MEANING} These are medians over the tasks.", columns, rows)
    yield Page("coverage", "The coverage, task by task", list(by_task("coverage-by-task", results)))


def by_task(name: str, results: list[Result]) -> Iterator[TableBlock]:
    table = _scores(results)
    if not table.empty:
        yield TableBlock(
            name,
            f"{MEANING} Only methods that give replicas are listed.",
            ["Method", "N", "Task", "Draws", *SCORES.values()],
            [
                [row.method, f"{row.samples:,}", row.task, str(row.draws), *_cells(row)]
                for _, row in table.sort_values(["method", "samples"], kind="stable").iterrows()
            ],
            table.to_dict("records"),
        )


def _scores(results: list[Result]) -> pd.DataFrame:
    cells = grouped(
        results, lambda one: (one.settings.method, one.settings.samples, one.settings.task)
    )
    return pd.DataFrame(
        {"method": method, "samples": samples, "task": task, "draws": len(draws), **scores}
        for (method, samples, task), draws in cells.items()
        if (scores := pooled_coverage(member for draw in draws for member in draw.members))
    )


def _cells(scores: pd.Series) -> list[str]:
    return [format(scores[name], ".2f" if "width" in name else ".0%") for name in SCORES]
